// Merges the workers' versions of item rows. Each function does just what the TensorFlow ops of
// cluster/replica.py do, in one pass over memory in place of many.

#pragma once

#include <algorithm>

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

}  // namespace upl
