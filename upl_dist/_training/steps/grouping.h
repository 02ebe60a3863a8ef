// `fill` of feed/groups.py in one call, which holds no lock of Python's. ctypes makes the call.

#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

namespace upl {

// One group's negatives. A filter that fits the nearest cache spares most clicks a comparison.
class Drawn {
 public:
  explicit Drawn(int width) : width_(width), next_(width) {
    while (heads_.size() < 4u * width) heads_.resize(2 * heads_.size(), -1);
    filter_.resize(16 * heads_.size());
  }

  void Hold(const int32_t* items) {
    for (int m = 0; items_ && m < width_; ++m) Head(items_[m]) = -1, Filter(items_[m]) = 0;
    items_ = items;
    for (int m = 0; m < width_; ++m) {
      next_[m] = Head(items[m]), Head(items[m]) = m, Filter(items[m]) = 1;
    }
  }

  // Sets the bit of each negative that is among some ascending clicks.
  void Mark(const int32_t* begin, const int32_t* end, uint32_t* bits) {
    if (end - begin > 16 * width_) {
      for (int m = 0; m < width_; ++m) {
        bits[m / 32] |= uint32_t{std::binary_search(begin, end, items_[m])} << m % 32;
      }
      return;
    }
    const uint8_t* filter = filter_.data();
    const uint32_t last = filter_.size() - 1;
    for (const int32_t* item = begin; item < end; ++item) {
      if (__builtin_expect(!filter[*item & last], 1)) continue;
      for (int m = Head(*item); m >= 0; m = next_[m]) {
        bits[m / 32] |= uint32_t{items_[m] == *item} << m % 32;
      }
    }
  }

 private:
  int32_t& Head(int32_t item) { return heads_[item & (heads_.size() - 1)]; }
  uint8_t& Filter(int32_t item) { return filter_[item & (filter_.size() - 1)]; }

  const int width_;
  const int32_t* items_ = nullptr;
  std::vector<int32_t> heads_ = std::vector<int32_t>(1, -1), next_;
  std::vector<uint8_t> filter_;
};

}  // namespace upl

// The last seven arrays are those of `Groups`, filled with padding.
extern "C" void upl_fill_groups(
    int64_t rows, int64_t listed, int64_t first_user, int64_t groups, int64_t micro_batches,
    int64_t micro_batch_rows, int64_t width, const int64_t* counts, const int64_t* places,
    const int32_t* u, const int32_t* i, const int32_t* j, const float* weight,
    const float* click_weight, const int32_t* drawn, const int32_t* starts, const int32_t* clicks,
    int32_t* out_u, float* out_clicks, uint32_t* out_clicked, int32_t* out_i, int32_t* out_j,
    float* out_weight, float* out_click_weight) {
  struct Dealer {
    int32_t first, count, next, slot;
  };
  std::vector<Dealer> dealers(listed);
  int32_t used = 0;
  for (int64_t user = 0; user < listed; ++user) {
    dealers[user] = {used, int32_t(counts[user]), 0, 0};
    for (int64_t n = 0; n < counts[user]; ++n) out_u[places[used++]] = first_user + user;
  }
  for (int64_t n = 0; n < rows; ++n) {
    Dealer& dealer = dealers[u[n] - first_user];
    const int64_t at = places[dealer.first + dealer.next] * micro_batch_rows + dealer.slot;
    out_i[at] = i[n], out_j[at] = j[n], out_weight[at] = weight[n];
    out_click_weight[at] = click_weight[n];
    const bool round = dealer.next + 1 == dealer.count;
    dealer.slot += round, dealer.next = round ? 0 : dealer.next + 1;
  }
  upl::Drawn negatives(width);
  for (int64_t group = 0; group < groups; ++group) {
    negatives.Hold(drawn + group * width);
    const int64_t end = std::min<int64_t>(used, (group + 1) * micro_batches);
    for (int64_t v = group * micro_batches; v < end; ++v) {
      const int64_t user = out_u[v] - first_user;
      out_clicks[v] = starts[user + 1] - starts[user];
      uint32_t* bits = out_clicked + v * ((width + 31) / 32);
      negatives.Mark(clicks + starts[user], clicks + starts[user + 1], bits);
    }
  }
}
