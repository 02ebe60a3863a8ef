// The TensorFlow ops around the training kernels. They check inputs and update variables in place.
// Threads train at once, as in Hogwild: two rarely meet on a row, and a lost update is only noise.

#include <string>

#include "grouping.h"
#include "merge_ops.h"
#include "op_tables.h"
#include "shared_kernel.h"
#include "stored_kernel.h"
#include "tensorflow/core/framework/common_shape_fns.h"
#include "tensorflow/core/framework/op.h"
#include "tensorflow/core/framework/op_kernel.h"

namespace {

namespace tf = tensorflow;

using upl::Loss;
using upl::Problem;
using upl::Tables;

bool InRange(const tf::Tensor& indices, int64_t size, uint32_t first = 0) {
  const int32_t* data = indices.flat<int32_t>().data();
  uint32_t largest = 0;  // An index below the first is a huge unsigned one.
  for (int64_t n = 0, count = indices.NumElements(); n < count; ++n) {
    largest = std::max(largest, data[n] - first);
  }
  return indices.NumElements() == 0 || largest < size;
}

// Points a problem at the tables and at the pairs, which are the next four inputs.
template <typename AnyProblem>
void OpenPairs(tf::OpKernelContext* c, Tables& tables, AnyProblem& p) {
  tables.Open(c);
  if (!c->status().ok()) return;
  const tf::Tensor &u = c->input(4), &i = c->input(5), &j = c->input(6), &weight = c->input(7);
  const int64_t rows = u.NumElements(), items = tables.rows(2);
  OP_REQUIRES(c, i.NumElements() == rows && j.NumElements() == rows && weight.NumElements() == rows,
              Tables::Disagree());
  OP_REQUIRES(c, InRange(u, tables.rows(0)) && InRange(i, items) && InRange(j, items),
              absl::InvalidArgumentError("an index is out of range"));
  p.users = tables[0], p.user_sums = tables[1], p.items = tables[2], p.item_sums = tables[3];
  p.u = u.flat<int32_t>().data(), p.i = i.flat<int32_t>().data(), p.j = j.flat<int32_t>().data();
  p.weight = weight.flat<float>().data();
  p.width = tables.width();
}

void Answer(tf::OpKernelContext* c, double loss) {
  tf::Tensor* output;
  OP_REQUIRES_OK(c, c->allocate_output(0, {}, &output));
  output->scalar<float>()() = loss;
}

class UplTrainOp : public tf::OpKernel {
 public:
  explicit UplTrainOp(tf::OpKernelConstruction* c) : OpKernel(c) {
    std::string loss;
    OP_REQUIRES_OK(c, c->GetAttr("loss", &loss));
    OP_REQUIRES_OK(c, c->GetAttr("rate", &settings_.rate));
    OP_REQUIRES_OK(c, c->GetAttr("l2", &settings_.l2));
    OP_REQUIRES_OK(c, c->GetAttr("biases", &settings_.biases));
    OP_REQUIRES_OK(c, c->GetAttr("scale", &settings_.scale));
    OP_REQUIRES_OK(c, c->GetAttr("floor", &settings_.floor));
    settings_.loss = loss == "pairwise"  ? Loss::kPairwise
                     : loss == "squared" ? Loss::kSquared
                     : loss == "log"     ? Loss::kLog
                                         : Loss::kLikelihood;
  }

  void Compute(tf::OpKernelContext* c) override {
    Tables tables;
    Problem p = settings_;
    OpenPairs(c, tables, p);
    if (!c->status().ok()) return;
    const upl::ReadOnly constants_variable(c, 8);
    if (!c->status().ok()) return;
    const tf::Tensor& constants = *constants_variable;
    OP_REQUIRES(c, p.width >= 1 + p.biases && constants.NumElements() == 3 * tables.rows(2),
                Tables::Disagree());
    p.constants = constants.flat<float>().data();
    Answer(c, upl::Train(p, c->input(4).NumElements(), tables.rows(2)));
  }

 private:
  Problem settings_{};
};

class UplTrainSharedOp : public tf::OpKernel {
 public:
  explicit UplTrainSharedOp(tf::OpKernelConstruction* c) : OpKernel(c) {
    OP_REQUIRES_OK(c, c->GetAttr("softmax", &settings_.softmax));
    OP_REQUIRES_OK(c, c->GetAttr("catalogue", &settings_.catalogue));
    OP_REQUIRES_OK(c, c->GetAttr("batch", &settings_.batch));
    OP_REQUIRES_OK(c, c->GetAttr("l2", &settings_.l2));
    OP_REQUIRES_OK(c, c->GetAttr("scale", &settings_.scale));
    OP_REQUIRES_OK(c, c->GetAttr("length", &settings_.length));
    OP_REQUIRES_OK(c, c->GetAttr("exposure_floor", &settings_.exposure_floor));
  }

  void Compute(tf::OpKernelContext* c) override {
    Tables tables;
    upl::SharedProblem p = settings_;
    OpenPairs(c, tables, p);
    if (!c->status().ok()) return;
    const tf::Tensor& click_weight = c->input(8);
    const tf::Tensor &named = c->input(9), &negatives = c->input(10), &weights = c->input(11);
    const tf::Tensor &first = c->input(12), &starts = c->input(13), &clicks = c->input(14);
    const tf::Tensor &gamma_users = c->input(15), &rate = c->input(16);
    const upl::ReadOnly gamma_variable(c, 17), theta_variable(c, 18);
    if (!c->status().ok()) return;
    const tf::Tensor &gamma_items = *gamma_variable, &theta = *theta_variable;
    p.rows = c->input(4).NumElements();
    const int64_t items = tables.rows(2);
    const int64_t listed = starts.NumElements() - 1;
    OP_REQUIRES(c,
                negatives.dims() == 2 && negatives.shape() == weights.shape() &&
                    negatives.shape() == named.shape() && click_weight.NumElements() == p.rows &&
                    negatives.dim_size(0) * p.batch >= p.rows && negatives.dim_size(1) > 0 &&
                    first.NumElements() == 1 && rate.NumElements() == 1 &&
                    gamma_users.dims() == 2 && gamma_users.dim_size(0) == listed &&
                    gamma_items.NumElements() == items * gamma_users.dim_size(1) &&
                    theta.NumElements() == items,
                Tables::Disagree());
    p.first_user = first.flat<int32_t>()(0), p.rate = rate.flat<float>()(0);
    p.click_starts = starts.flat<int32_t>().data(), p.clicks = clicks.flat<int32_t>().data();
    OP_REQUIRES(c,
                InRange(negatives, items) && InRange(c->input(4), listed, p.first_user) &&
                    InRange(starts, clicks.NumElements() + 1) &&
                    std::is_sorted(p.click_starts, p.click_starts + listed + 1),
                absl::InvalidArgumentError("an index is out of range"));
    p.negatives = negatives.flat<int32_t>().data(), p.shared = negatives.dim_size(1);
    p.negative_items = named.flat<int32_t>().data();
    p.click_weight = click_weight.flat<float>().data();
    p.negative_weights = weights.flat<float>().data();
    p.gamma_users = gamma_users.flat<float>().data(), p.gamma_width = gamma_users.dim_size(1);
    p.gamma_items = gamma_items.flat<float>().data(), p.theta = theta.flat<float>().data();
    Answer(c, upl::Train(p));
  }

 private:
  upl::SharedProblem settings_{};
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
    .Input("constants: resource")
    .Attr("loss: {'pairwise', 'squared', 'log', 'likelihood'}")
    .Attr("rate: float")
    .Attr("l2: float")
    .Attr("biases: bool")
    .Attr("scale: float")
    .Attr("floor: float")
    .Output("total_loss: float")
    .SetIsStateful()
    .SetShapeFn(tensorflow::shape_inference::ScalarShape);

REGISTER_KERNEL_BUILDER(Name("UplTrain").Device(tensorflow::DEVICE_CPU), UplTrainOp);

REGISTER_OP("UplTrainShared")
    .Input("users: resource")
    .Input("user_sums: resource")
    .Input("items: resource")
    .Input("item_sums: resource")
    .Input("u: int32")
    .Input("i: int32")
    .Input("j: int32")
    .Input("weight: float")
    .Input("click_weight: float")
    .Input("negative_items: int32")
    .Input("negatives: int32")
    .Input("negative_weights: float")
    .Input("first_user: int32")
    .Input("click_starts: int32")
    .Input("clicks: int32")
    .Input("gamma_users: float")
    .Input("rate: float")
    .Input("gamma_items: resource")
    .Input("theta: resource")
    .Attr("softmax: bool")
    .Attr("catalogue: int >= 1")
    .Attr("batch: int >= 1")
    .Attr("l2: float")
    .Attr("scale: float")
    .Attr("length: float")
    .Attr("exposure_floor: float")
    .Output("total_loss: float")
    .SetIsStateful()
    .SetShapeFn(tensorflow::shape_inference::ScalarShape);

REGISTER_KERNEL_BUILDER(Name("UplTrainShared").Device(tensorflow::DEVICE_CPU), UplTrainSharedOp);
