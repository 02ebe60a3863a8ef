// Batches that share their negatives, under row-wise Adagrad. The losses are those of
// _method/shared.py, and a batch does just what one of ops_shared.py does.
//
// A micro-batch is a run of rows with the same user. Its scores against the negatives are the same
// for every row, so the three matrix products of a batch have a row for each micro-batch.

#pragma once

#include <vector>

#include "lanes.h"

namespace upl {

struct SharedProblem {
  float *users, *user_sums, *items, *item_sums;
  const int32_t *u, *i, *j, *negatives;  // Rows of the tables, which may hold only some items.
  const int32_t* negative_items;         // The negatives as the lists of clicks name them.
  const float *weight, *click_weight, *negative_weights;
  const int32_t *click_starts, *clicks;  // Lists of items for the users from first_user on,
  const float* gamma_users;              // and their vectors in the relevance model.
  const float *gamma_items, *theta;
  int64_t rows, catalogue;
  int first_user, width, gamma_width, batch, shared;
  bool softmax;
  float rate, l2, scale, length, exposure_floor;
};

// Rows of floats that start on a cache line, and are zero wherever nothing was written.
class Matrix {
 public:
  Matrix(int rows, int step) : step(step), data_(int64_t{rows} * step + 16) {
    start_ = data_.data() + -(reinterpret_cast<uintptr_t>(data_.data()) / 4) % 16;
  }
  float* operator[](int64_t row) const { return start_ + row * step; }
  const int step;

 private:
  std::vector<float> data_;
  float* start_;
};

inline int Padded(int count) { return (count + kTileColumns - 1) / kTileColumns * kTileColumns; }

// A width known at compile time lets the loops unroll; 0 is any other.
template <int kWidth>
class SharedTrainer {
 public:
  explicit SharedTrainer(const SharedProblem& problem) : p_(problem) {
    while (heads_.size() < 16u * p_.shared) heads_.resize(2 * heads_.size(), -1);
  }

  // Returns the summed loss; of the logistic loss, an estimate.
  double Train() {
    for (int64_t first = 0; first < p_.rows; first += p_.batch) {
      u_ = p_.u + first, i_ = p_.i + first, j_ = p_.j + first, weight_ = p_.weight + first;
      click_weight_ = p_.click_weight + first;
      size_ = std::min<int64_t>(p_.batch, p_.rows - first);
      drawn_ = p_.negatives + first / p_.batch * p_.shared;
      named_ = p_.negative_items + first / p_.batch * p_.shared;
      GatherNegatives(p_.negative_weights + first / p_.batch * p_.shared);
      FindMicroBatches();
      for (int v = 0; v < micro_batches_; v += kTileRows) DifferentiateMicroBatches(v);
      DifferentiateNegatives(std::min<int64_t>(p_.batch, p_.rows - first - size_));
      Update();
    }
    return sampled_ ? loss_ * p_.rows / sampled_ : 0;
  }

 private:
  static constexpr int kLossEvery = 256;

  int width() const { return kWidth ? kWidth : p_.width; }
  float* User(int64_t index) const { return p_.users + index * width(); }
  float* Item(int64_t index) const { return p_.items + index * width(); }
  int32_t& Head(int32_t item) { return heads_[item & (heads_.size() - 1)]; }

  // What multiplies an item's e^score in the softmax, and the weight of a click on it.
  float Exposure(int64_t item) const {
    return p_.exposure_floor ? std::max(p_.theta[item], p_.exposure_floor) : 1;
  }

  // These must be inlined, or GCC may drop them as calls without effect.
  [[gnu::always_inline]] static void Prefetch(const float* row, int width) {
    for (int d = 0; d < width; d += 16) __builtin_prefetch(row + d, 0, 2);
  }
  [[gnu::always_inline]] void PrefetchItem(int32_t item) const {
    Prefetch(Item(item), width()), Prefetch(p_.item_sums + item, 1);
    if (p_.exposure_floor) Prefetch(p_.theta + item, 1);
  }

  void GatherNegatives(const float* weights) {
    const int narrow = p_.gamma_width;
    for (int m = 0; m < p_.shared; ++m) {
      const int64_t item = drawn_[m];
      std::memcpy(negatives_[m], Item(item), 4 * width());
      next_[m] = Head(named_[m]), Head(named_[m]) = m;
      draw_weights_[m] = weights[m] * Exposure(item);
      if (!narrow) continue;
      std::memcpy(gamma_negatives_[m], p_.gamma_items + item * narrow, 4 * narrow);
      unshown_[m] = 1 - p_.theta[item];
    }
    const auto transpose = [&](const Matrix& from, const Matrix& to) {
      for (int m = 0; m < columns_; m += 8) {
        for (int d = 0; d < from.step; d += 8) {
          Transpose(from[m] + d, from.step, to[d] + m, to.step);
        }
      }
    };
    transpose(negatives_, by_factor_), transpose(gamma_negatives_, gamma_by_factor_);
  }

  void FindMicroBatches() {
    micro_batches_ = 0;
    for (int n = 0; n < size_; ++n) {
      starts_[micro_batches_] = n;
      micro_batches_ += !n || u_[n] != u_[n - 1];
    }
    starts_[micro_batches_] = size_;
  }

  // Six micro-batches: their scores, the slopes of the loss by those, and the users' gradients.
  void DifferentiateMicroBatches(int first) {
    const int last = std::min(first + kTileRows, micro_batches_), narrow = p_.gamma_width;
    for (int v = first; v < last; ++v) {
      const int64_t user = u_[starts_[v]];
      std::memcpy(users_[v], User(user), 4 * width());
      if (!narrow) continue;
      const float* row = p_.gamma_users + (user - p_.first_user) * narrow;
      std::memcpy(gamma_users_[v - first], row, 4 * narrow);
    }
    // Rows arrive from memory during the products, a few at a time so as not to stall them.
    int coming = starts_[first];
    const int at_once = (starts_[last] - coming) * kWideColumns / columns_ + 1;
    for (int c = 0; c < columns_; c += kWideColumns) {
      for (int end = std::min(coming + at_once, starts_[last]); coming < end; ++coming) {
        PrefetchItem(i_[coming]), PrefetchItem(j_[coming]);
      }
      Multiply(users_[first], users_.step, 1, by_factor_[0] + c, by_factor_.step,
               slopes_[first] + c, slopes_.step, std::min(kWideColumns, columns_ - c), width());
    }
    if (narrow) {
      Multiply(gamma_users_[0], gamma_users_.step, 1, gamma_by_factor_[0], gamma_by_factor_.step,
               factors_[0], factors_.step, columns_, narrow);
    }
    for (int v = first; v < last; ++v) {
      if (v + kTileRows < micro_batches_) PrefetchUser(u_[starts_[v + kTileRows]]);
      float* factors = factors_[v - first];
      const int clicks = Weigh(u_[starts_[v]] - p_.first_user, factors);
      const float kept = std::max<float>(p_.catalogue - clicks, 1) / p_.catalogue;
      p_.softmax ? Softmax(v, factors, kept) : Logistic(v, factors, kept);
    }
    Multiply(slopes_[first], slopes_.step, 1, negatives_[0], negatives_.step,
             user_gradients_[first], user_gradients_.step, negatives_.step, p_.shared);
    for (int v = first; v < last; ++v) AddStoredPairs(v);
  }

  [[gnu::always_inline]] void PrefetchUser(int64_t user) const {
    const int64_t row = user - p_.first_user;
    Prefetch(User(user), width()), Prefetch(p_.user_sums + user, 1);
    Prefetch(p_.gamma_users + row * p_.gamma_width, p_.gamma_width);
    __builtin_prefetch(p_.clicks + p_.click_starts[row]);
  }

  // Turns γ's logits into each negative's weight, 0 for a click. Returns the user's clicks.
  int Weigh(int row, float* factors) {
    for (int m = 0; m < columns_; m += 8) {
      Lanes factor = Load(&draw_weights_[m]);
      if (p_.gamma_width) factor /= 1 + Load(&unshown_[m]) * Exp(Load(factors + m));
      Store(factors + m, factor);
    }
    const int32_t *begin = p_.clicks + p_.click_starts[row];
    const int32_t *end = p_.clicks + p_.click_starts[row + 1];
    if (end - begin > 16 * p_.shared) {
      for (int m = 0; m < p_.shared; ++m) factors[m] *= !std::binary_search(begin, end, named_[m]);
    } else {
      for (const int32_t* item = begin; item < end; ++item) {
        for (int m = Head(*item); m >= 0; m = next_[m]) factors[m] *= named_[m] != *item;
      }
    }
    return end - begin;
  }

  // e^score of a row's clicked item in lane 0, and of its stored negative in lane 1.
  Lanes ScoreRow(int v, int n) {
    const float* user = users_[v];
    return Exp(Lanes{Dot(user, Item(i_[n]), width()), Dot(user, Item(j_[n]), width())});
  }

  void Softmax(int v, const float* factors, float kept) {
    float* slopes = slopes_[v];
    Lanes lanes = {};
    for (int m = 0; m < columns_; m += 8) {
      const Lanes term = Load(factors + m) * Exp(Load(slopes + m));
      Store(slopes + m, term), lanes += term;
    }
    const float shared = Sum(lanes), each = float(p_.catalogue) / (p_.shared + 1);
    float total = 0;
    for (int n = starts_[v]; n < starts_[v + 1]; ++n) {
      const float exposure = Exposure(i_[n]);
      const Lanes e = ScoreRow(v, n) * Lanes{exposure, Exposure(j_[n])};
      const float click = click_weight_[n], outer = p_.scale * click * exposure / kept;
      const float stored = kept * weight_[n] / click * e[1];
      const float negatives_sum = each * (shared + stored);
      const float slope = outer / (negatives_sum + e[0]);
      by_i_[n] = -slope * negatives_sum, by_j_[n] = slope * each * stored, total += slope * each;
      loss_ += outer * std::log(1 + negatives_sum / e[0]), ++sampled_;
    }
    for (int m = 0; m < columns_; m += 8) Store(slopes + m, total * Load(slopes + m));
  }

  void Logistic(int v, const float* factors, float kept) {
    float *slopes = slopes_[v], *odds = odds_.data();
    for (int m = 0; m < columns_; m += 8) {
      Store(odds + m, Exp(Load(slopes + m))), Store(slopes + m, Lanes{});
    }
    const float each = p_.scale / (p_.shared + 1);
    for (int n = starts_[v]; n < starts_[v + 1]; ++n) {
      const Lanes e = ScoreRow(v, n);
      const float outer = each * click_weight_[n] / kept;
      Lanes lanes = {};
      for (int m = 0; m < columns_; m += 8) {
        const Lanes slope = outer * Load(factors + m) * (Load(odds + m) / (Load(odds + m) + e[0]));
        Store(slopes + m, Load(slopes + m) + slope), lanes += slope;
      }
      by_j_[n] = each * weight_[n] * e[1] / (e[0] + e[1]), by_i_[n] = -by_j_[n] - Sum(lanes);
      if (trained_++ % kLossEvery) continue;
      loss_ += each * weight_[n] * std::log1p(double{e[1]} / e[0]), ++sampled_;
      for (int m = 0; m < p_.shared; ++m) {
        loss_ += outer * factors[m] * std::log1p(double{odds[m]} / e[0]);
      }
    }
  }

  // Completes a user's gradient. Each row also penalises its three vectors, as a stored pair does.
  void AddStoredPairs(int v) {
    const float *user = users_[v], l2 = p_.l2, mean = 1.f / width();
    const float square = Dot(user, user, width());
    float* gradient = user_gradients_[v];
    for (int n = starts_[v]; n < starts_[v + 1]; ++n) {
      const float *i = Item(i_[n]), *j = Item(j_[n]), a = by_i_[n], b = by_j_[n];
      for (int d = 0; d < width(); d += 8) {
        const Lanes by_stored = a * Load(i + d, width() - d) + b * Load(j + d, width() - d);
        Store(gradient + d, Load(gradient + d) + by_stored + l2 * Load(user + d));
      }
      const auto accumulate = [&](int32_t item, float slope, int place) {
        float norm = slope * slope * square;
        if (l2) {
          float* before = before_[place];
          std::memcpy(before, Item(item), 4 * width());
          norm += l2 * (2 * slope * Dot(user, before, width()) + l2 * Dot(before, before, width()));
        }
        p_.item_sums[item] += mean * norm;
      };
      accumulate(i_[n], a, 2 * n), accumulate(j_[n], b, 2 * n + 1);
    }
    p_.user_sums[u_[starts_[v]]] += mean * Dot(gradient, gradient, width());
  }

  // The next batch has `coming` rows, and its negatives are fetched meanwhile.
  void DifferentiateNegatives(int coming) {
    const Matrix& out = negative_gradients_;
    for (int first = 0; first < p_.shared; first += kTileRows) {
      const int last = std::min(first + kTileRows, p_.shared);
      for (int m = first; coming && m < last; ++m) {
        const int64_t item = drawn_[p_.shared + m];
        PrefetchItem(item), Prefetch(p_.gamma_items + item * p_.gamma_width, p_.gamma_width);
        if (p_.gamma_width) Prefetch(p_.theta + item, 1);
      }
      Multiply(slopes_[0] + first, 1, slopes_.step, users_[0], users_.step, out[first], out.step,
               out.step, micro_batches_);
      for (int m = first; m < last; ++m) {
        p_.item_sums[drawn_[m]] += Dot(out[m], out[m], width()) / width();
        Head(named_[m]) = -1;
      }
    }
  }

  void Descend(float* row, float step, const float* along) const {
    for (int d = 0; d < width(); d += 8) Subtract(row + d, step * Load(along + d), width() - d);
  }

  void Update() {
    const auto rate = [&](float sum) { return p_.rate / std::sqrt(sum); };
    for (int m = 0; m < p_.shared; ++m) {
      Descend(Item(drawn_[m]), rate(p_.item_sums[drawn_[m]]), negative_gradients_[m]);
    }
    for (int v = 0; v < micro_batches_; ++v) {
      const int32_t user = u_[starts_[v]];
      Descend(User(user), rate(p_.user_sums[user]), user_gradients_[v]);
      for (int n = starts_[v]; n < starts_[v + 1]; ++n) {
        const float rate_i = rate(p_.item_sums[i_[n]]), rate_j = rate(p_.item_sums[j_[n]]);
        Descend(Item(i_[n]), rate_i * by_i_[n], users_[v]);
        Descend(Item(j_[n]), rate_j * by_j_[n], users_[v]);
        if (!p_.l2) continue;
        Descend(Item(i_[n]), rate_i * p_.l2, before_[2 * n]);
        Descend(Item(j_[n]), rate_j * p_.l2, before_[2 * n + 1]);
      }
    }
    if (!p_.length) return;
    for (int n = size_; n--;) {
      ScaleTo(p_.length, Item(i_[n]), width()), ScaleTo(p_.length, Item(j_[n]), width());
    }
    for (int v = 0; v < micro_batches_; ++v) ScaleTo(p_.length, User(u_[starts_[v]]), width());
    for (int m = 0; m < p_.shared; ++m) ScaleTo(p_.length, Item(drawn_[m]), width());
  }

  const SharedProblem p_;
  // A step of a power of two would put a column's elements in the same few cache sets.
  const int columns_ = Padded(p_.shared), step_ = columns_ + kTileColumns;
  const int wide_ = Padded(width()), narrow_ = Padded(p_.gamma_width);
  const int tall_ = p_.batch + kTileRows;
  const Matrix negatives_{columns_, wide_}, by_factor_{wide_, step_};
  const Matrix gamma_negatives_{columns_, narrow_}, gamma_by_factor_{narrow_, step_};
  const Matrix users_{tall_, wide_}, gamma_users_{kTileRows, narrow_};
  const Matrix slopes_{tall_, step_}, factors_{kTileRows, step_};
  const Matrix user_gradients_{tall_, wide_}, negative_gradients_{step_, wide_};
  const Matrix before_{p_.l2 ? 2 * p_.batch : 0, wide_};  // The rows' items as they were.
  using Floats = std::vector<float>;
  using Indices = std::vector<int32_t>;
  Floats draw_weights_ = Floats(columns_), unshown_ = Floats(columns_), odds_ = Floats(columns_);
  Floats by_i_ = Floats(p_.batch), by_j_ = Floats(p_.batch);  // Slopes by each row's two scores.
  Indices heads_ = Indices(1, -1), next_ = Indices(p_.shared);  // A hash of the negatives.
  Indices starts_ = Indices(p_.batch + 1);                      // Where each micro-batch begins.

  const int32_t *u_, *i_, *j_, *drawn_, *named_;  // These seven are the current batch's.
  const float *weight_, *click_weight_;
  int size_, micro_batches_;
  double loss_ = 0;
  int64_t trained_ = 0, sampled_ = 0;
};

inline double Train(const SharedProblem& p) {
  switch (p.width) {
    case 64: return SharedTrainer<64>(p).Train();
    case 128: return SharedTrainer<128>(p).Train();
    default: return SharedTrainer<0>(p).Train();
  }
}

}  // namespace upl
