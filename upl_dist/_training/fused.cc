// One TensorFlow op that trains matrix factorisation with row-wise Adagrad, a pair at a time,
// updating the variables in place. Its losses are those of upl_dist/_objective.py.

#include <algorithm>
#include <atomic>
#include <cmath>
#include <cstdint>
#include <string>
#include <thread>
#include <vector>

#include "tensorflow/core/framework/common_shape_fns.h"
#include "tensorflow/core/framework/op.h"
#include "tensorflow/core/framework/op_kernel.h"
#include "tensorflow/core/framework/resource_mgr.h"
#include "tensorflow/core/framework/resource_var.h"
#include "tensorflow/core/framework/tensor_util.h"

namespace {

namespace tf = tensorflow;

constexpr int kMaxWidth = 4096;
constexpr int kPrefetchAhead = 8;
constexpr int kLossEvery = 64;  // The loss is only reported, so a sample spares the logarithms.
constexpr int64_t kClaim = 4096;

enum class Loss { kPairwise, kSquared, kLog, kLikelihood };

struct Problem {
  float *users, *user_sums, *items, *item_sums;
  const int32_t *u, *i, *j;
  const float *weight, *terms, *coordinates;
  int width;
  Loss loss;
  float rate, scale, floor;
};

struct Slopes {
  float i, j;  // Of the loss, by the score of each item.
};

inline float Exp(float x) { return std::exp(std::min(std::max(x, -30.f), 30.f)); }
inline float Sigmoid(float x) { return 1 / (1 + Exp(-x)); }
inline float Softplus(float x) { return std::max(x, 0.f) + std::log1p(Exp(-std::abs(x))); }

// The slopes of row n's loss, unscaled. The loss itself goes to `value` unless that is null.
inline Slopes Differentiate(const Problem& p, int64_t n, float s_i, float s_j, float* value) {
  const float w = p.weight[n];
  if (p.loss == Loss::kPairwise) {
    if (value) *value = std::max(w * Softplus(s_j - s_i), p.floor);
    if (w < 0 && w * Softplus(s_j - s_i) < p.floor) return {0, 0};
    const float slope = w * Sigmoid(s_j - s_i);
    return {-slope, slope};
  }
  const float* item = p.terms + 3 * int64_t{p.i[n]};
  if (p.loss == Loss::kLikelihood) {
    const float theta_i = item[2], theta_j = p.terms[3 * int64_t{p.j[n]} + 2];
    const float e_i = Exp(-s_i), e_j = Exp(-s_j);
    const float for_i = w * theta_i, against_i = e_i + (1 - theta_i);
    const float for_j = w * theta_j, against_j = e_j + (1 - theta_j);
    if (value) *value = std::log1p(against_i / for_i) + std::log1p(for_j / against_j);
    return {-e_i / (for_i + against_i), for_j / (for_j + against_j) * e_j / against_j};
  }
  const float p_i = Sigmoid(s_i), q_i = 1 - p_i, p_j = Sigmoid(s_j);
  if (p.loss == Loss::kLog) {
    if (value) *value = item[0] * Softplus(-s_i) + item[1] * Softplus(s_i) + w * Softplus(s_j);
    return {item[1] * p_i - item[0] * q_i, w * p_j};
  }
  if (value) *value = item[0] * q_i * q_i + item[1] * p_i * p_i + w * p_j * p_j;
  return {2 * p_i * q_i * (item[1] * p_i - item[0] * q_i), 2 * w * p_j * p_j * (1 - p_j)};
}

inline void Prefetch(const float* table, const float* sums, int64_t row, int width) {
  const float* start = table + row * width;
  for (int d = 0; d < width; d += 16) __builtin_prefetch(start + d, 1);
  __builtin_prefetch(sums + row, 1);
}

// Trains on rows [begin, end) in order and returns an estimate of their summed loss.
// A width known at compile time lets the loops unroll; 0 stands for any other.
template <int kWidth>
double Train(const Problem& p, int64_t begin, int64_t end) {
  const int width = kWidth ? kWidth : p.width;
  const float *user_free = p.coordinates, *user_l2 = user_free + width;
  const float *item_free = user_l2 + width, *item_l2 = item_free + width;
  constexpr int kRoom = kWidth ? kWidth : kMaxWidth;
  alignas(64) float g_u[kRoom], g_i[kRoom], g_j[kRoom];
  double total = 0;
  int sampled = 0;
  for (int64_t n = begin; n < end; ++n) {
    if (const int64_t ahead = n + kPrefetchAhead; ahead < end) {
      Prefetch(p.users, p.user_sums, p.u[ahead], width);
      Prefetch(p.items, p.item_sums, p.i[ahead], width);
      Prefetch(p.items, p.item_sums, p.j[ahead], width);
    }
    float* u = p.users + int64_t{p.u[n]} * width;
    float* i = p.items + int64_t{p.i[n]} * width;
    float* j = p.items + int64_t{p.j[n]} * width;

    float s_i = 0, s_j = 0;
#pragma omp simd reduction(+ : s_i, s_j)
    for (int d = 0; d < width; ++d) {
      s_i += u[d] * i[d];
      s_j += u[d] * j[d];
    }
    float value = 0;
    const bool sample = (n - begin) % kLossEvery == 0;
    const Slopes slopes = Differentiate(p, n, s_i, s_j, sample ? &value : nullptr);
    total += value;
    sampled += sample;

    const float a = p.scale * slopes.i, b = p.scale * slopes.j;
    float n_u = 0, n_i = 0, n_j = 0;
#pragma omp simd reduction(+ : n_u, n_i, n_j)
    for (int d = 0; d < width; ++d) {
      const float pull = item_free[d] * u[d];
      g_u[d] = user_free[d] * (a * i[d] + b * j[d]) + user_l2[d] * u[d];
      g_i[d] = a * pull + item_l2[d] * i[d];
      g_j[d] = b * pull + item_l2[d] * j[d];
      n_u += g_u[d] * g_u[d];
      n_i += g_i[d] * g_i[d];
      n_j += g_j[d] * g_j[d];
    }
    const float r_u = p.rate / std::sqrt(p.user_sums[p.u[n]] += n_u / width);
    const float r_i = p.rate / std::sqrt(p.item_sums[p.i[n]] += n_i / width);
    const float r_j = p.rate / std::sqrt(p.item_sums[p.j[n]] += n_j / width);
#pragma omp simd
    for (int d = 0; d < width; ++d) {
      u[d] -= r_u * g_u[d];
      i[d] -= r_i * g_i[d];
      j[d] -= r_j * g_j[d];
    }
  }
  return p.scale * total * (end - begin) / sampled;
}

// Threads share the tables without locks: two rarely meet on a row, and a lost update is noise.
double TrainInThreads(const Problem& p, int64_t rows, int threads) {
  const auto train = p.width == 32    ? Train<32>
                     : p.width == 64  ? Train<64>
                     : p.width == 128 ? Train<128>
                                      : Train<0>;
  std::atomic<int64_t> next{0};
  std::vector<double> losses(std::clamp<int64_t>(rows / kClaim, 1, threads));
  const auto work = [&](size_t thread) {
    for (int64_t begin; (begin = next.fetch_add(kClaim)) < rows;) {
      losses[thread] += train(p, begin, std::min(begin + kClaim, rows));
    }
  };
  std::vector<std::thread> helpers;
  for (size_t thread = 1; thread < losses.size(); ++thread) helpers.emplace_back(work, thread);
  work(0);
  for (auto& helper : helpers) helper.join();
  double total = 0;
  for (double loss : losses) total += loss;
  return total;
}

bool InRange(const tf::Tensor& indices, int64_t size) {
  const int32_t* data = indices.flat<int32_t>().data();
  uint32_t largest = 0;  // A negative index is a huge unsigned one.
  for (int64_t n = 0, count = indices.NumElements(); n < count; ++n) {
    largest = std::max(largest, static_cast<uint32_t>(data[n]));
  }
  return indices.NumElements() == 0 || largest < size;
}

class UplTrainOp : public tf::OpKernel {
 public:
  explicit UplTrainOp(tf::OpKernelConstruction* c) : OpKernel(c) {
    std::string loss;
    OP_REQUIRES_OK(c, c->GetAttr("loss", &loss));
    OP_REQUIRES_OK(c, c->GetAttr("rate", &settings_.rate));
    OP_REQUIRES_OK(c, c->GetAttr("scale", &settings_.scale));
    OP_REQUIRES_OK(c, c->GetAttr("floor", &settings_.floor));
    OP_REQUIRES_OK(c, c->GetAttr("threads", &threads_));
    settings_.loss = loss == "pairwise"  ? Loss::kPairwise
                     : loss == "squared" ? Loss::kSquared
                     : loss == "log"     ? Loss::kLog
                                         : Loss::kLikelihood;
  }

  void Compute(tf::OpKernelContext* c) override {
    tf::core::RefCountPtr<tf::Var> variables[4];
    tf::Tensor* tables[4];
    for (int k = 0; k < 4; ++k) {
      OP_REQUIRES_OK(c, tf::LookupResource(c, c->input(k).flat<tf::ResourceHandle>()(0),
                                           &variables[k]));
      tables[k] = variables[k]->tensor();
      OP_REQUIRES(c, tables[k]->dtype() == tf::DT_FLOAT && tables[k]->dims() == 2,
                  absl::InvalidArgumentError("every table must be a float32 matrix"));
      // TensorFlow lets tensors share a buffer until one of them is written.
      if (!tables[k]->RefCountIsOne()) *tables[k] = tf::tensor::DeepCopy(*tables[k]);
    }
    const tf::Tensor &u = c->input(4), &i = c->input(5), &j = c->input(6), &weight = c->input(7);
    const tf::Tensor &terms = c->input(8), &coordinates = c->input(9);
    const int64_t rows = u.NumElements(), width = tables[0]->dim_size(1);
    const int64_t users = tables[0]->dim_size(0), items = tables[2]->dim_size(0);
    OP_REQUIRES(c,
                i.NumElements() == rows && j.NumElements() == rows &&
                    weight.NumElements() == rows && width <= kMaxWidth &&
                    tables[2]->dim_size(1) == width && tables[1]->NumElements() == users &&
                    tables[3]->NumElements() == items && terms.NumElements() == 3 * items &&
                    coordinates.NumElements() == 4 * width,
                absl::InvalidArgumentError("the shapes of the inputs do not agree"));
    OP_REQUIRES(c, InRange(u, users) && InRange(i, items) && InRange(j, items),
                absl::InvalidArgumentError("an index is out of range"));

    Problem p = settings_;
    p.users = tables[0]->flat<float>().data();
    p.user_sums = tables[1]->flat<float>().data();
    p.items = tables[2]->flat<float>().data();
    p.item_sums = tables[3]->flat<float>().data();
    p.u = u.flat<int32_t>().data();
    p.i = i.flat<int32_t>().data();
    p.j = j.flat<int32_t>().data();
    p.weight = weight.flat<float>().data();
    p.terms = terms.flat<float>().data();
    p.coordinates = coordinates.flat<float>().data();
    p.width = width;

    tf::Tensor* loss;
    OP_REQUIRES_OK(c, c->allocate_output(0, {}, &loss));
    loss->scalar<float>()() = TrainInThreads(p, rows, threads_);
  }

 private:
  Problem settings_{};
  int threads_;
};

}  // namespace

REGISTER_OP("UplTrain")
    .Input("users: resource")
    .Input("user_sums: resource")
    .Input("items: resource")
    .Input("item_sums: resource")
    .Input("u: int32")
    .Input("i: int32")
    .Input("j: int32")
    .Input("weight: float")
    .Input("terms: float")
    .Input("coordinates: float")
    .Attr("loss: {'pairwise', 'squared', 'log', 'likelihood'}")
    .Attr("rate: float")
    .Attr("scale: float")
    .Attr("floor: float")
    .Attr("threads: int >= 1")
    .Output("total_loss: float")
    .SetIsStateful()
    .SetShapeFn(tensorflow::shape_inference::ScalarShape);

REGISTER_KERNEL_BUILDER(Name("UplTrain").Device(tensorflow::DEVICE_CPU), UplTrainOp);
