// The matrices of Winograd's minimal filtering F(4, 5), after Lavin and Gray (2016):
//
//   4 results of 5 taps on 8 samples = kResultsᵀ ((kTaps · taps) ⊙ (kSamples · samples)),
//
// which takes 8 products in place of 20. Along both axes of an image, it is 64 in place of 400.
#pragma once

#include <array>

#include "simd.h"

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
template <int Count, class Factor>
PDEGCNN_INLINE Vec<float> every_other(const Vec<float> (&values)[Count], int first, Factor&& factor) {
  Vec<float> sum = -Vec<float>{};  // adding to −0 changes nothing, so the compiler drops it
  PDEGCNN_UNROLL
  for (int k = first; k < Count; k += 2)
    if (factor(k) != 0) sum += float(factor(k)) * values[k];
  return sum;
}

// Calls take(i, (M · values)[i]) for each row. The rows of opposite nodes differ only in the sign of their odd columns.
template <const auto& M, int Count, class Take>
PDEGCNN_INLINE void multiply(const Vec<float> (&values)[Count], Take&& take) {
  PDEGCNN_UNROLL
  for (int i = 0; i < kIn; ++i) {
    const bool opposite = i > 0 && i % 2 == 0;
    const auto factor = [&](int k) { return M[i - opposite][k]; };
    const Vec<float> even = every_other(values, 0, factor), odd = every_other(values, 1, factor);
    take(i, opposite ? even - odd : even + odd);
  }
}

// Calls take(k, (kResultsᵀ · values)[k]) for each of the four.
template <class Take>
PDEGCNN_INLINE void interpolate(const Vec<float> (&values)[kIn], Take&& take) {
  PDEGCNN_UNROLL
  for (int k = 0; k < kOut; ++k) {
    Vec<float> sum = k == 0 ? values[0] : k == kOut - 1 ? values[kIn - 1] : -Vec<float>{};
    PDEGCNN_UNROLL
    for (int i = 1; i < kIn - 1; i += 2)
      sum += float(kResults[i][k]) * (k % 2 ? values[i] - values[i + 1] : values[i] + values[i + 1]);
    take(k, sum);
  }
}

}  // namespace pdegcnn::cpu::toom_cook
