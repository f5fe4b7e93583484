// A matrix product whose entries are vectors, so that each lane does a product of its own.
//
// The right-hand matrix is a function from a row and a column to an address.
#pragma once

#include "products.h"

namespace pdegcnn::cpu::lanewise {

struct Vectors {
  float* data;
  ptrdiff_t pitch;  // to the next row

  float* at(ptrdiff_t row, ptrdiff_t column) const { return data + row * pitch + column * kLanes<float>; }
  Vectors below(int rows) const { return {at(rows, 0), pitch}; }
};

// The k that are summed over, and whether the sums start from what the result holds.
struct Terms {
  int begin, end;
  bool add;
};

template <int M, int N, class Right>
PDEGCNN_INLINE void multiply_block(Vectors left, Right right, Terms terms, Vectors out, int column) {
  using V = Vec<float>;
  V sums[M][N];
  PDEGCNN_UNROLL
  for (int i = 0; i < M * N; ++i) sums[i / N][i % N] = terms.add ? load<V>(out.at(i / N, column + i % N)) : V{};
  for (ptrdiff_t k = terms.begin; k < terms.end; ++k) {
    V values[N];
    PDEGCNN_UNROLL
    for (int n = 0; n < N; ++n) values[n] = load<V>(right(k, column + n));
    PDEGCNN_UNROLL
    for (int m = 0; m < M; ++m) {
      const V factor = held(load<V>(left.at(m, k)));
      PDEGCNN_UNROLL
      for (int n = 0; n < N; ++n) sums[m][n] += factor * values[n];
    }
  }
  PDEGCNN_UNROLL
  for (int i = 0; i < M * N; ++i) store(out.at(i / N, column + i % N), sums[i / N][i % N]);
}

// Inlining would spill the registers.
template <int M, class Right>
__attribute__((noinline)) void multiply_rows(Vectors left, Right right, Terms terms, Vectors out, int columns) {
  for (int n = 0; n + 1 < columns; n += 2) multiply_block<M, 2>(left, right, terms, out, n);
  if (columns % 2) multiply_block<M, 1>(left, right, terms, out, columns - 1);
}

struct Shape {
  int rows, depth, columns;
};

// out[m, n] = Σ left[m, k] ⊙ right(k, n) over k, on top of what `out` holds if `add` is set.
template <class Right>
void multiply(Shape shape, Vectors left, Right right, Vectors out, bool add = false) {
  constexpr int kDepth = 512 / kLanes<float>;  // so many columns of a block of `left` stay in the first-level cache
  const int step = ceil_div(shape.depth, ceil_div(shape.depth, kDepth));
  for (int k = 0; k < shape.depth; k += step) {
    const Terms terms{k, std::min(k + step, shape.depth), add || k > 0};
    for_row_blocks(shape.rows, [&](int m, auto block) {
      multiply_rows<block>(left.below(m), right, terms, out.below(m), shape.columns);
    });
  }
}

}  // namespace pdegcnn::cpu::lanewise
