// Merges the workers' versions of item rows. Each function does just what the TensorFlow ops of
// cluster/replica.py or cluster/sharded.py do, in one pass over memory in place of many.

#pragma once

#include <algorithm>
#include <vector>

#include "lanes.h"

namespace upl {

// Adds the workers' summed change to a row. `squares` sums the squared size of each one's change.
inline void AddMerged(float* row, const float* total, float squares, int width, float length) {
  const float together = Dot(total, total, width);
  const float factor = together > squares ? squares / together : 1;
  for (int d = 0; d < width; d += 8) {
    Subtract(row + d, -factor * Load(total + d, width - d), width - d);
  }
  if (length) ScaleTo(length, row, width);
}

// A replica, and what all replicas were after the last exchange. A row of changes holds the
// vector's, the accumulator's, and the square of the vector's.
struct Replica {
  float *items, *item_sums, *agreed, *agreed_sums;
  const int64_t* rows;
  int64_t count;
  int width;
};

inline void FindChanges(const Replica& p, float* change) {
  const int width = p.width;
  for (int64_t n = 0; n < p.count; ++n, change += width + 2) {
    const int64_t row = p.rows[n];
    const float *now = p.items + row * width, *then = p.agreed + row * width;
    for (int d = 0; d < width; d += 8) {
      Store(change + d, Load(now + d, width - d) - Load(then + d, width - d), width - d);
    }
    change[width] = p.item_sums[row] - p.agreed_sums[row];
    change[width + 1] = Dot(change, change, width);
  }
}

inline void ApplyChanges(const Replica& p, const float* total, float length) {
  const int width = p.width;
  for (int64_t n = 0; n < p.count; ++n, total += width + 2) {
    const int64_t row = p.rows[n];
    AddMerged(p.agreed + row * width, total, total[width + 1], width, length);
    std::copy_n(p.agreed + row * width, width, p.items + row * width);
    p.item_sums[row] = p.agreed_sums[row] += total[width];
  }
}

// The rows that an owner lent, as they come back.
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
  std::vector<float> total(width + 7);
  for (int64_t n = 0; n < p.count;) {
    const int64_t row = p.rows[n];
    float *own = p.items + row * width, gained = 0;
    Lanes squares = {};
    std::fill(total.begin(), total.end(), 0);
    for (; n < p.count && p.rows[n] == row; ++n) {
      const float* coming = p.items + p.rows[std::min(n + kAhead, p.count - 1)] * width;
      const float* version = p.vectors + p.entries[n] * width;
      for (int d = 0; d < width; d += 8) {
        __builtin_prefetch(coming + d, 1);
        const Lanes change = Load(version + d, width - d) - Load(own + d, width - d);
        Subtract(&total[d], -change, 8), squares += change * change;
      }
      gained += p.sums[p.entries[n]] - p.item_sums[row];
    }
    AddMerged(own, total.data(), Sum(squares), width, p.length);
    p.item_sums[row] += gained;
  }
}

}  // namespace upl
