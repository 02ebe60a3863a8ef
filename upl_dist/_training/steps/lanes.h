// Arithmetic on eight floats at once. The compiler picks the processor's vector instructions.

#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>

namespace upl {

inline float Exp(float x) { return std::exp(std::min(std::max(x, -30.f), 30.f)); }
inline float Sigmoid(float x) { return 1 / (1 + Exp(-x)); }
inline float Softplus(float x) { return std::max(x, 0.f) + std::log1p(Exp(-std::abs(x))); }

using Lanes = float __attribute__((vector_size(32)));

using Whole = int32_t __attribute__((vector_size(32)));

#ifdef __clang__
#define UPL_PICK(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define UPL_PICK(a, b, ...) __builtin_shuffle(a, b, Whole{__VA_ARGS__})
#endif

// Lane k of the result is the sum of the lanes of v[k].
inline Lanes AddUp(const Lanes* v) {
  const auto neighbours = [](Lanes a, Lanes b) {
    return UPL_PICK(a, b, 0, 2, 8, 10, 4, 6, 12, 14) + UPL_PICK(a, b, 1, 3, 9, 11, 5, 7, 13, 15);
  };
  const Lanes a = neighbours(neighbours(v[0], v[1]), neighbours(v[2], v[3]));
  const Lanes b = neighbours(neighbours(v[4], v[5]), neighbours(v[6], v[7]));
  return UPL_PICK(a, b, 0, 1, 2, 3, 8, 9, 10, 11) + UPL_PICK(a, b, 4, 5, 6, 7, 12, 13, 14, 15);
}

// These stop at the end of a row whose width is no multiple of 8.
inline Lanes Load(const float* from, int left = 8) {
  Lanes lanes = {};
  if (left >= 8) std::memcpy(&lanes, from, 32);
  else std::memcpy(&lanes, from, 4 * left);
  return lanes;
}

inline void Store(float* to, Lanes lanes, int left = 8) {
  if (left >= 8) std::memcpy(to, &lanes, 32);
  else std::memcpy(to, &lanes, 4 * left);
}

inline void Subtract(float* from, Lanes change, int left) {
  Store(from, Load(from, left) - change, left);
}

inline float Sum(Lanes v) {
  v += UPL_PICK(v, v, 4, 5, 6, 7, 0, 1, 2, 3);
  v += UPL_PICK(v, v, 2, 3, 0, 1, 6, 7, 4, 5);
  return v[0] + v[1];
}

[[gnu::always_inline]] inline float Dot(const float* a, const float* b, int width) {
  Lanes even = {}, odd = {};
  for (int d = 0; d < width; d += 16) {
    even += Load(a + d, width - d) * Load(b + d, width - d);
    if (d + 8 < width) odd += Load(a + d + 8, width - d - 8) * Load(b + d + 8, width - d - 8);
  }
  return Sum(even + odd);
}

[[gnu::always_inline]] inline void ScaleTo(float length, float* row, int width) {
  const float scale = length / std::sqrt(Dot(row, row, width) + 1e-30f);
  for (int d = 0; d < width; d += 8) Store(row + d, scale * Load(row + d, width - d), width - d);
}

// e^x to five digits, for x up to 60 either way: a polynomial times a power of two.
inline Lanes Exp(Lanes x) {
  constexpr float kRound = 3 << 22;  // Adding this leaves the nearest integer in the last bits.
  x = x < -60 ? Lanes{} - 60 : x;
  x = (x > 60 ? Lanes{} + 60 : x) * 1.44269504f;
  const Lanes rounded = x + kRound, f = x - (rounded - kRound);
  const Lanes power =
      (((0.009582853f * f + 0.055906425f) * f + 0.24024099f) * f + 0.69312419f) * f + 1;
  return (Lanes)((Whole)power + ((Whole)rounded << 23));
}

// Writes 8 rows of 8 as columns.
inline void Transpose(const float* from, int from_step, float* to, int to_step) {
  Lanes v[8], w[8];
  for (int k = 0; k < 8; ++k) v[k] = Load(from + k * from_step);
  for (int k = 0; k < 8; k += 2) {
    w[k] = UPL_PICK(v[k], v[k + 1], 0, 8, 1, 9, 4, 12, 5, 13);
    w[k + 1] = UPL_PICK(v[k], v[k + 1], 2, 10, 3, 11, 6, 14, 7, 15);
  }
  for (int k : {0, 1, 4, 5}) {
    v[k + k % 2] = UPL_PICK(w[k], w[k + 2], 0, 1, 8, 9, 4, 5, 12, 13);
    v[k + k % 2 + 1] = UPL_PICK(w[k], w[k + 2], 2, 3, 10, 11, 6, 7, 14, 15);
  }
  for (int k = 0; k < 4; ++k) {
    Store(to + k * to_step, UPL_PICK(v[k], v[k + 4], 0, 1, 2, 3, 8, 9, 10, 11));
    Store(to + (k + 4) * to_step, UPL_PICK(v[k], v[k + 4], 4, 5, 6, 7, 12, 13, 14, 15));
  }
}

constexpr int kTileRows = 6, kTileColumns = 16;  // Twelve sums, which fit AVX2's registers.
#ifdef __AVX512F__
using Wide = float __attribute__((vector_size(64)));
constexpr int kWideColumns = 64;  // Twenty-four sums, each twice as wide.
#else
constexpr int kWideColumns = kTileColumns;
#endif

template <typename Vector, int kAcross>
[[gnu::always_inline]] inline void MultiplyTile(const float* left, int row_step, int depth_step,
                                                const float* right, int right_step, float* out,
                                                int out_step, int depth) {
  constexpr int kFloats = sizeof(Vector) / 4;
  Vector sums[kTileRows][kAcross] = {};
#pragma GCC unroll 2
  for (int k = 0; k < depth; ++k, left += depth_step, right += right_step) {
    Vector x[kAcross];
#pragma GCC unroll 4
    for (int c = 0; c < kAcross; ++c) {
      Vector loaded;
      std::memcpy(&loaded, right + c * kFloats, sizeof(Vector));
#ifdef __AVX2__
      asm("" : "+v"(loaded));  // Or GCC loads it again for each row.
#endif
      x[c] = loaded;
    }
#pragma GCC unroll 6
    for (int r = 0; r < kTileRows; ++r) {
#pragma GCC unroll 4
      for (int c = 0; c < kAcross; ++c) sums[r][c] += left[r * row_step] * x[c];
    }
  }
#pragma GCC unroll 6
  for (int r = 0; r < kTileRows; ++r) {
#pragma GCC unroll 4
    for (int c = 0; c < kAcross; ++c) {
      const Vector sum = sums[r][c];
      std::memcpy(out + r * out_step + c * kFloats, &sum, sizeof(Vector));
    }
  }
}

// Six rows of a matrix product, whose `columns` are a multiple of 16. The left matrix may be
// stored transposed: its element (r, k) is left[r * row_step + k * depth_step].
inline void Multiply(const float* left, int row_step, int depth_step, const float* right,
                     int right_step, float* out, int out_step, int columns, int depth) {
  int c = 0;
#ifdef __AVX512F__
  for (; c + kWideColumns <= columns; c += kWideColumns) {
    MultiplyTile<Wide, 4>(left, row_step, depth_step, right + c, right_step, out + c, out_step,
                          depth);
  }
#endif
  for (; c < columns; c += kTileColumns) {
    MultiplyTile<Lanes, 2>(left, row_step, depth_step, right + c, right_step, out + c, out_step,
                           depth);
  }
}

}  // namespace upl
