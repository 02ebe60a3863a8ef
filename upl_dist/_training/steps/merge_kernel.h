// An owner takes back the rows that it lent, by the rule of cluster/replicated.py. It does just
// what the TensorFlow ops of cluster/sharded.py do, in one pass over memory in place of twenty.

#pragma once

#include <algorithm>
#include <vector>

#include "lanes.h"

namespace upl {

struct Returns {
  float *items, *item_sums;
  const int64_t *rows, *entries;  // Entry entries[n] is a version of rows[n], which are sorted.
  const float *vectors, *sums;
  int64_t count;
  int width;
  float length;
};

inline void Merge(const Returns& p) {
  constexpr int kAhead = 4;
  const int width = p.width;
  std::vector<Lanes> total((width + 7) / 8);
  for (int64_t n = 0; n < p.count;) {
    const int64_t row = p.rows[n];
    float *own = p.items + row * width, gained = 0;
    Lanes squares = {}, together = {};
    std::fill(total.begin(), total.end(), Lanes{});
    for (; n < p.count && p.rows[n] == row; ++n) {
      const float* coming = p.items + p.rows[std::min(n + kAhead, p.count - 1)] * width;
      const float* version = p.vectors + p.entries[n] * width;
      for (int d = 0; d < width; d += 8) {
        __builtin_prefetch(coming + d, 1);
        const Lanes change = Load(version + d, width - d) - Load(own + d, width - d);
        total[d / 8] += change, squares += change * change;
      }
      gained += p.sums[p.entries[n]] - p.item_sums[row];
    }
    for (const Lanes& part : total) together += part * part;
    const float share = Sum(together) > Sum(squares) ? Sum(squares) / Sum(together) : 1;
    for (int d = 0; d < width; d += 8) Subtract(own + d, -share * total[d / 8], width - d);
    if (p.length) ScaleTo(p.length, own, width);
    p.item_sums[row] += gained;
  }
}

}  // namespace upl
