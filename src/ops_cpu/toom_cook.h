// The matrices of Winograd's minimal filtering F(4, 5), after Lavin and Gray (2016):
//
//   4 results of 5 taps on 8 samples = kResultsᵀ ((kTaps · taps) ⊙ (kSamples · samples)),
//
// which takes 8 products in place of 20. Along both axes of an image, it is 64 in place of 400.
#pragma once

#include <algorithm>
#include <array>

#include "transpose.h"

namespace pdegcnn::cpu::toom_cook {

constexpr int kOut = 4, kSide = 5, kIn = kOut + kSide - 1;

// Where polynomials are evaluated, besides at ∞. Reciprocal pairs keep the rounding small.
constexpr double kNodes[kIn - 1] = {0, 1, -1, 2, -2, 0.5, -0.5};

template <int Columns>
using Matrix = std::array<std::array<double, Columns>, kIn>;

// Evaluates a polynomial at each node. For Lagrange's formula, that is divided by the distances to the other nodes.
template <int Columns>
constexpr Matrix<Columns> powers(bool lagrange) {
  Matrix<Columns> matrix{};
  for (int i = 0; i < kIn - 1; ++i) {
    double power = 1;
    for (int j = 0; j < kIn - 1; ++j) power /= lagrange && j != i ? kNodes[i] - kNodes[j] : 1;
    for (int k = 0; k < Columns; ++k, power *= kNodes[i]) matrix[i][k] = power;
  }
  matrix[kIn - 1][Columns - 1] = 1;
  return matrix;
}

// Row i has the coefficients of the polynomial whose roots are all nodes but the i-th.
constexpr Matrix<kIn> vanishing() {
  Matrix<kIn> matrix{};
  for (int i = 0; i < kIn; ++i) {
    matrix[i][0] = 1;
    for (int j = 0; j < kIn - 1; ++j)
      for (int k = kIn - 1; k >= 0 && j != i; --k) matrix[i][k] = (k ? matrix[i][k - 1] : 0) - kNodes[j] * matrix[i][k];
  }
  return matrix;
}

inline constexpr Matrix<kOut> kResults = powers<kOut>(false);
inline constexpr Matrix<kSide> kTaps = powers<kSide>(true);
inline constexpr Matrix<kIn> kSamples = vanishing();

// Σ factor(k) · values[k] for k = first, first + 2 and so on. Once unrolled, the zeros cost nothing.
template <class V, class Factor>
PDEGCNN_INLINE V every_other(const V* values, int first, int count, Factor&& factor) {
  V sum = -V{};  // adding to −0 changes nothing, so the compiler drops it
  PDEGCNN_UNROLL
  for (int k = first; k < count; k += 2)
    if (factor(k) != 0) sum += float(factor(k)) * values[k];
  return sum;
}

// out = M · values. The rows of opposite nodes differ only in the sign of their odd columns.
template <const auto& M, class V>
PDEGCNN_INLINE void evaluate(const V* values, V* out) {
  PDEGCNN_UNROLL
  for (int i = 0; i < kIn; ++i) {
    const bool opposite = i > 0 && i % 2 == 0;
    const auto factor = [&](int k) { return M[i - opposite][k]; };
    const V even = every_other(values, 0, M[0].size(), factor), odd = every_other(values, 1, M[0].size(), factor);
    out[i] = opposite ? even - odd : even + odd;
  }
}

// out = Mᵀ · values, for kResults or kTaps.
template <const auto& M, class V>
PDEGCNN_INLINE void interpolate(const V* values, V* out) {
  constexpr int kCount = M[0].size();
  PDEGCNN_UNROLL
  for (int k = 0; k < kCount; ++k) {
    V sum = k == 0 ? float(M[0][0]) * values[0] : k == kCount - 1 ? values[kIn - 1] : -V{};
    PDEGCNN_UNROLL
    for (int i = 1; i < kIn - 1; i += 2)
      sum += float(M[i][k]) * (k % 2 ? values[i] - values[i + 1] : values[i] + values[i + 1]);
    out[k] = sum;
  }
}

// 8×8 numbers, in upright strips that are one vector wide.
struct Square {
  static constexpr int kWidth = std::min(kLanes<float>, kIn), kStrips = kIn / kWidth;
  using Row = Vec<float, kWidth>;

  Row strips[kStrips][kIn];

  // M · square · Mᵀ, transposed. Only the top left corner is read, as far as M has columns.
  template <const auto& M>
  PDEGCNN_INLINE Square evaluated() const {
    return both_ways<evaluate<M, Row>>();
  }

  // Mᵀ · square · M, transposed, in the top left corner.
  template <const auto& M>
  PDEGCNN_INLINE Square interpolated() const {
    return both_ways<interpolate<M, Row>>();
  }

  template <void transform(const Row*, Row*)>
  PDEGCNN_INLINE Square both_ways() const {
    Square down{}, across{};
    for (int s = 0; s < kStrips; ++s) transform(strips[s], down.strips[s]);
    const Square turned = down.transposed();
    for (int s = 0; s < kStrips; ++s) transform(turned.strips[s], across.strips[s]);
    return across;
  }

  PDEGCNN_INLINE Square transposed() const {
    Square square;
    PDEGCNN_UNROLL
    for (int i = 0; i < kStrips * kStrips; ++i)
      transpose(&strips[i / kStrips][i % kStrips * kWidth], &square.strips[i % kStrips][i / kStrips * kWidth]);
    return square;
  }
};

}  // namespace pdegcnn::cpu::toom_cook
