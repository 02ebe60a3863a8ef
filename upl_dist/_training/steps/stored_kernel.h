// Stored pairs under row-wise Adagrad, in batches of 8. The losses are those of
// _method/losses.py, and a batch does just what one of ops_stored.py does.
//
// A single pair is one long chain of dependent instructions. Eight at a time keep the processor
// busy, and let their dot products share the work of adding up the lanes.

#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <numeric>
#include <vector>

#include "lanes.h"

namespace upl {

constexpr int kBatch = 8;
constexpr int kLossEvery = 64;  // The loss is only reported, so a sample spares the logarithms.

enum class Loss { kPairwise, kSquared, kLog, kLikelihood };

struct Problem {
  float *users, *user_sums, *items, *item_sums;
  const int32_t *u, *i, *j;
  const float *weight, *constants;
  int width;
  bool biases;
  Loss loss;
  float rate, l2, scale, floor;
};

struct Pair {
  int32_t u, i, j;
  float weight;
};

struct Slopes {
  float i, j;  // Of the loss, by the score of each item.
};

// The slopes of a pair's loss, unscaled. The loss itself goes to `value` unless that is null.
[[gnu::always_inline]] inline Slopes Differentiate(const Problem& p, const Pair& n, float s_i,
                                                   float s_j, float* value) {
  const float w = n.weight;
  if (p.loss == Loss::kPairwise) {
    if (value) *value = std::max(w * Softplus(s_j - s_i), p.floor);
    if (w < 0 && w * Softplus(s_j - s_i) < p.floor) return {0, 0};
    const float slope = w * Sigmoid(s_j - s_i);
    return {-slope, slope};
  }
  const float* item = p.constants + 3 * int64_t{n.i};
  if (p.loss == Loss::kLikelihood) {
    const float theta_i = item[2], theta_j = p.constants[3 * int64_t{n.j} + 2];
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

// A width known at compile time lets the loops unroll; 0 is any other.
template <int kWidth>
class Trainer {
 public:
  explicit Trainer(const Problem& problem)
      : p_(problem), copies_(3 * kBatch * chunks()), factors_(chunks()) {
    for (int d = 0; d < width() - 2 * p_.biases; ++d) factors_[d / 8][d % 8] = 1;
  }

  // Trains on the pairs in order.
  void Train(const Pair* rows, int count) {
    for (int at = 0; at < count; at += kBatch) {
      const int size = std::min(kBatch, count - at);
      Step(rows + at, size, std::min(kBatch, count - at - size));
    }
  }

  double Loss() const { return sampled_ ? p_.scale * loss_ * trained_ / sampled_ : 0; }

 private:
  int width() const { return kWidth ? kWidth : p_.width; }
  int chunks() const { return (width() + 7) / 8; }
  float* Row(float* table, int64_t index) const { return table + index * width(); }

  // GCC takes a function that only prefetches for one without effect, and drops calls to it.
  [[gnu::always_inline]] void Prefetch(float* table, const float* sums, int64_t index) const {
    for (int d = 0; d < width(); d += 16) __builtin_prefetch(Row(table, index) + d, 1);
    __builtin_prefetch(sums + index, 1);
  }

  [[gnu::always_inline]] void PrefetchItem(int64_t item) const {
    Prefetch(p_.items, p_.item_sums, item);
    if (p_.loss != upl::Loss::kPairwise) __builtin_prefetch(p_.constants + 3 * item + 1);
  }

  // `coming` more rows follow the batch's own, and are fetched meanwhile.
  void Step(const Pair* rows, int size, int coming) {
    const Problem p = p_;
    const int last = width() - 1, chunks = this->chunks();
    Lanes* const copies = copies_.data();
    const Lanes* const factors = factors_.data();

    // Every gradient is a sum of the three rows, so six dot products give scores and norms alike.
    Lanes parts[6][kBatch];
    if (size < kBatch) std::memset(parts, 0, sizeof parts);
    for (int k = 0; k < size; ++k) {
      const Pair& n = rows[k];
      const float *u = Row(p.users, n.u), *i = Row(p.items, n.i), *j = Row(p.items, n.j);
      if (k < coming) PrefetchItem(rows[size + k].j);
      Lanes ui = {}, uj = {}, ij = {}, uu = {}, ii = {}, jj = {}, *copy = copies + 3 * k * chunks;
      for (int c = 0; c < chunks; ++c) {
        const int d = 8 * c, left = width() - d;
        Lanes x = Load(u + d, left), y = Load(i + d, left), z = Load(j + d, left);
        if (left < 10) x *= factors[c], y *= factors[c], z *= factors[c];
        ui += x * y, uj += x * z, ij += y * z, uu += x * x, ii += y * y, jj += z * z;
        *copy++ = x, *copy++ = y, *copy++ = z;
      }
      parts[0][k] = ui, parts[1][k] = uj, parts[2][k] = ij;
      parts[3][k] = uu, parts[4][k] = ii, parts[5][k] = jj;
    }
    const Lanes ui = AddUp(parts[0]), uj = AddUp(parts[1]), ij = AddUp(parts[2]);
    const Lanes uu = AddUp(parts[3]), ii = AddUp(parts[4]), jj = AddUp(parts[5]);

    // The slopes by each score, and by the three biases.
    float slopes[5][kBatch] = {};
    for (int k = 0; k < size; ++k) {
      const Pair& n = rows[k];
      if (k < coming) PrefetchItem(rows[size + k].i);
      const float *u = Row(p.users, n.u), *i = Row(p.items, n.i), *j = Row(p.items, n.j);
      float s_i = ui[k], s_j = uj[k], value = 0;
      if (p.biases) {
        s_i += u[last - 1] * i[last - 1] + u[last] * i[last];
        s_j += u[last - 1] * j[last - 1] + u[last] * j[last];
      }
      const bool sample = trained_++ % kLossEvery == 0;
      const Slopes by = Differentiate(p, n, s_i, s_j, sample ? &value : nullptr);
      if (sample) loss_ += value, ++sampled_;
      const float a = slopes[0][k] = p.scale * by.i, b = slopes[1][k] = p.scale * by.j;
      if (p.biases) {
        slopes[2][k] = a * i[last - 1] + b * j[last - 1];
        slopes[3][k] = a * u[last], slopes[4][k] = b * u[last];
      }
    }
    const Lanes a = Load(slopes[0], 8), b = Load(slopes[1], 8);
    const Lanes bias_u = Load(slopes[2], 8);
    const Lanes bias_i = Load(slopes[3], 8), bias_j = Load(slopes[4], 8);

    const float l2 = p.l2, mean = 1.f / width();
    const Lanes from_items = a * a * ii + 2 * a * b * ij + b * b * jj;
    const Lanes n_u =
        mean * (from_items + l2 * (2 * (a * ui + b * uj) + l2 * uu) + bias_u * bias_u);
    const Lanes n_i = mean * (a * a * uu + l2 * (2 * a * ui + l2 * ii) + bias_i * bias_i);
    const Lanes n_j = mean * (b * b * uu + l2 * (2 * b * uj + l2 * jj) + bias_j * bias_j);
    for (int k = 0; k < size; ++k) {
      const Pair& n = rows[k];
      p.user_sums[n.u] += n_u[k], p.item_sums[n.i] += n_i[k], p.item_sums[n.j] += n_j[k];
    }
    float rates[3][kBatch];
    for (int k = 0; k < kBatch; ++k) {
      const Pair& n = rows[std::min(k, size - 1)];
      rates[0][k] = p.user_sums[n.u];
      rates[1][k] = p.item_sums[n.i], rates[2][k] = p.item_sums[n.j];
    }
    for (auto& side : rates) {
      for (float& rate : side) rate = p.rate / std::sqrt(rate);
    }

    for (int k = 0; k < size; ++k) {
      const Pair& n = rows[k];
      if (k < coming) Prefetch(p.users, p.user_sums, rows[size + k].u);
      float *u = Row(p.users, n.u), *i = Row(p.items, n.i), *j = Row(p.items, n.j);
      const float r_u = rates[0][k], r_i = rates[1][k], r_j = rates[2][k], a_k = a[k], b_k = b[k];
      const Lanes* copy = copies + 3 * k * chunks;
      for (int d = 0; d < width(); d += 8, copy += 3) {
        const Lanes x = copy[0], y = copy[1], z = copy[2];
        Subtract(u + d, r_u * a_k * y + r_u * b_k * z + r_u * l2 * x, width() - d);
        Subtract(i + d, r_i * a_k * x + r_i * l2 * y, width() - d);
        Subtract(j + d, r_j * b_k * x + r_j * l2 * z, width() - d);
      }
      if (p.biases) {
        u[last - 1] -= r_u * bias_u[k], i[last] -= r_i * bias_i[k], j[last] -= r_j * bias_j[k];
      }
    }
  }

  const Problem p_;
  std::vector<Lanes> copies_;   // The batch's rows as they were before it.
  std::vector<Lanes> factors_;  // 1 for a coordinate that is a factor, 0 for the biases.
  double loss_ = 0;
  int64_t trained_ = 0, sampled_ = 0;
};

// Memory bounds the speed. So in a large catalogue, each window of pairs is grouped by the tile of
// the item table that holds j, keeping the shuffled order within a tile.
template <int kWidth>
double TrainByTile(const Problem& p, int64_t rows, int64_t items) {
  constexpr int64_t kWindow = 1 << 20, kItemsInCache = 4096, kMostTiles = 256;
  thread_local std::vector<Pair> ordered;  // Kept between calls, as fresh pages are dear.
  ordered.resize(std::max<size_t>(ordered.size(), std::min(rows, kWindow)));
  Pair* const pairs = ordered.data();
  int shift = items > kItemsInCache ? 9 : 31;
  while (items >> shift >= kMostTiles) ++shift;
  Trainer<kWidth> trainer(p);
  for (int64_t begin = 0; begin < rows; begin += kWindow) {
    const int64_t end = std::min(rows, begin + kWindow);
    int next[kMostTiles + 1] = {};
    for (int64_t n = begin; n < end; ++n) ++next[(p.j[n] >> shift) + 1];
    std::partial_sum(next, next + kMostTiles, next);
    for (int64_t n = begin; n < end; ++n) {
      pairs[next[p.j[n] >> shift]++] = {p.u[n], p.i[n], p.j[n], p.weight[n]};
    }
    trainer.Train(pairs, end - begin);
  }
  return trainer.Loss();
}

// Returns an estimate of the summed loss.
inline double Train(const Problem& p, int64_t rows, int64_t items) {
  switch (p.width) {
    case 32: return TrainByTile<32>(p, rows, items);
    case 64: return TrainByTile<64>(p, rows, items);
    case 128: return TrainByTile<128>(p, rows, items);
    default: return TrainByTile<0>(p, rows, items);
  }
}

}  // namespace upl
