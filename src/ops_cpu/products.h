// The two matrix products behind convolution and channel mixing, on rows that are already in cache.
//
// The right-hand matrix is never built: its row k is the run of memory at `data + offsets[k]`. For a convolution these
// are one padded tile seen through each tap. A block of a few rows by 2 vectors stays in registers.
#pragma once

#include "planes.h"

namespace pdegcnn::cpu {

// Both products work in whole blocks, so rows must be readable, and results writable, this far past their length.
template <class T>
constexpr int kSlack = 8 * kLanes<T>;

template <class T>
struct Rows {
  const T* data;
  const ptrdiff_t* offsets;
  int count;
};

// Rows of memory that the caller reads next. A product prefetches them a little at a time, so that the wait for memory
// overlaps its arithmetic.
template <class T>
struct Upcoming {
  const T* const* rows = nullptr;
  int count = 0;

  // The share that goes with [first, first + some) of `all` equal pieces of work.
  Upcoming part(int first, int some, int all) const {
    return {rows + first * count / all, (first + some) * count / all - first * count / all};
  }
};

// The most rows in a block. AVX-512 has twice the registers.
constexpr int kBlockRows = PDEGCNN_VECTOR_BYTES == 64 ? 8 : 6;

// The vectors in a block of that many rows: enough independent sums to hide the latency of a multiply-add.
constexpr int block_width(int rows) { return rows == 1 ? 8 : rows == 2 ? 4 : 2; }

// Calls body(std::integral_constant<int, rows>), for 1 ≤ rows ≤ Most.
template <int Most, class Body>
PDEGCNN_INLINE void with_rows(int rows, Body&& body) {
  if constexpr (Most > 1)
    if (rows < Most) return with_rows<Most - 1>(rows, body);
  body(std::integral_constant<int, Most>{});
}

// Calls body(first, std::integral_constant<int, rows>) for nearly equal blocks that cover [0, count).
template <class Body>
PDEGCNN_INLINE void for_row_blocks(int count, Body&& body) {
  for (int first = 0, left = ceil_div(count, kBlockRows); left > 0; --left) {
    const int rows = ceil_div(count - first, left);
    with_rows<kBlockRows>(rows, [&](auto block) { body(first, block); });
    first += rows;
  }
}

// The sums start from `bias`, or from what `out` holds if `add` is set. Inlining would spill the registers.
template <int M, class T>
__attribute__((noinline)) void combine_block(const T* weights, ptrdiff_t weight_pitch, const T* bias, bool add,
                                             Rows<T> rows, int length, T* out, ptrdiff_t pitch, Upcoming<T> upcoming) {
  constexpr int N = block_width(M), kStep = kLanes<T>;
  for (int x = 0; x < length; x += N * kStep) {
    for (int r = 0; r < upcoming.count; ++r)
      for (int i = 0; i < N * kStep; i += 64 / sizeof(T)) prefetch(upcoming.rows[r], x + i);
    Vec<T> sums[M][N];
    PDEGCNN_UNROLL
    for (int i = 0; i < M * N; ++i) {
      sums[i / N][i % N] =
          add ? load<Vec<T>>(out + i / N * pitch + x + i % N * kStep) : broadcast<Vec<T>>(bias ? bias[i / N] : T{});
    }
    for (int k = 0; k < rows.count; ++k) {
      const T* row = rows.data + x + rows.offsets[k];
      Vec<T> values[N];
      PDEGCNN_UNROLL
      for (int n = 0; n < N; ++n) values[n] = load<Vec<T>>(row + n * kStep);
      PDEGCNN_UNROLL
      for (int i = 0; i < M * N; ++i) sums[i / N][i % N] += weights[i / N * weight_pitch + k] * values[i % N];
    }
    PDEGCNN_UNROLL
    for (int i = 0; i < M * N; ++i) store(out + i / N * pitch + x + i % N * kStep, sums[i / N][i % N]);
  }
}

// out[m, x] = bias[m] + Σ weights[m, k] · rows[k, x] over k, for m < count and x < length. `bias` may be null.
template <class T>
void combine(const T* weights, const T* bias, int count, Rows<T> rows, int length, T* out, ptrdiff_t pitch,
             Upcoming<T> upcoming = {}) {
  constexpr int kDepth = 256;  // so many rows, and their weights, stay in the first-level cache
  const int depth = ceil_div(rows.count, ceil_div(rows.count, kDepth));
  for (int k = 0; k < rows.count; k += depth) {
    const Rows<T> some{rows.data, rows.offsets + k, std::min(depth, rows.count - k)};
    for_row_blocks(count, [&](int m, auto block) {
      combine_block<block>(weights + ptrdiff_t{m} * rows.count + k, rows.count, bias ? bias + m : nullptr, k > 0, some,
                           length, out + m * pitch, pitch, upcoming.part(m, block, count));
    });
  }
}

template <int M, class T>
__attribute__((noinline)) void inner_products_block(const T* left, ptrdiff_t pitch, Rows<T> rows, int first, int length,
                                                    T* out, Upcoming<T> upcoming) {
  constexpr int N = block_width(M);
  for (int k = first; k < rows.count; k += N) {
    const T* right[N];
    for (int n = 0; n < N; ++n) right[n] = rows.data + rows.offsets[std::min(k + n, rows.count - 1)];
    const Upcoming<T> share = upcoming.part(k - first, std::min(N, rows.count - k), rows.count - first);
    const T *ahead = share.count ? share.rows[0] : left, *further = share.count > 1 ? share.rows[1] : ahead;
    Vec<T> sums[M][N];
    PDEGCNN_UNROLL
    for (int i = 0; i < M * N; ++i) sums[i / N][i % N] = Vec<T>{};
    for (ptrdiff_t x = 0; x < length; x += kLanes<T>) {
      prefetch(ahead, x);
      prefetch(further, x);
      Vec<T> values[N];
      PDEGCNN_UNROLL
      for (int n = 0; n < N; ++n) values[n] = load<Vec<T>>(right[n] + x);
      PDEGCNN_UNROLL
      for (int m = 0; m < M; ++m) {
        const Vec<T> factor = held(load<Vec<T>>(left + m * pitch + x));
        PDEGCNN_UNROLL
        for (int n = 0; n < N; ++n) sums[m][n] += factor * values[n];
      }
    }
    PDEGCNN_UNROLL
    for (int i = 0; i < M * N; ++i)
      if (k + i % N < rows.count) out[ptrdiff_t{i / N} * rows.count + k + i % N] += sum_lanes(sums[i / N][i % N]);
  }
}

// out[m, k] += Σ left[m, x] · rows[k, x] over x, for m < count. `left` is zero from `length` to the end of its vector.
// With `upper`, entries below the diagonal may be left out.
template <class T>
void inner_products(const T* left, ptrdiff_t pitch, int count, Rows<T> rows, int length, T* out, bool upper = false,
                    Upcoming<T> upcoming = {}) {
  for_row_blocks(count, [&](int m, auto block) {
    inner_products_block<block>(left + m * pitch, pitch, rows, upper ? m : 0, length, out + ptrdiff_t{m} * rows.count,
                                upcoming.part(m, block, count));
  });
}

}  // namespace pdegcnn::cpu
