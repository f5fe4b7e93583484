// Correlation into a single channel, as diffusion has it. A matrix product would load a vector for every multiply-add.
//
// A block is kSlide rows of one vector. For each column of taps, a vector of the padded tile is loaded once and serves
// every row of the block that reaches it. The last block each way is moved back to fit.
#pragma once

#include "products.h"

namespace pdegcnn::cpu {

constexpr int kSlide = 8;

template <class T>
bool can_slide(const Rect& rect) {
  return rect.rows >= kSlide && rect.columns >= kLanes<T>;
}

// Calls body(first tap, std::integral_constant<int, rows>) for runs of taps that lie below one another.
template <class Body>
PDEGCNN_INLINE void for_tap_columns(Stencil stencil, int taps, Body&& body) {
  for_row_blocks(stencil.height, [&](int row, auto rows) __attribute__((always_inline)) {
    for (int first = row * stencil.width; first < taps; first += stencil.height * stencil.width)
      for (int tap = first; tap < first + stencil.width; ++tap) body(tap, rows);
  });
}

// out[y, x] = Σ weights[tap] · taps[tap][y · pitch + x].
template <class T>
void slide(Stencil stencil, const T* weights, Rows<T> taps, ptrdiff_t pitch, Rect rect, Planes<T> out) {
  PDEGCNN_FOR_BLOCKS (y, rect.rows, kSlide) {
    PDEGCNN_FOR_BLOCKS (x, rect.columns, kLanes<T>) {
      Vec<T> sums[kSlide] = {};
      for_tap_columns(stencil, taps.count, [&](int tap, auto rows) __attribute__((always_inline)) {
        constexpr int kRows = decltype(rows)::value;
        const T* from = taps.data + taps.offsets[tap] + y * pitch + x;
        Vec<T> column[kRows];
        PDEGCNN_UNROLL
        for (int i = 0; i < kRows; ++i) column[i] = broadcast<Vec<T>>(weights[tap + i * stencil.width]);
        PDEGCNN_UNROLL
        for (int r = 0; r < kSlide + kRows - 1; ++r) {
          const Vec<T> value = held(load<Vec<T>>(from + r * pitch));
          PDEGCNN_UNROLL
          for (int i = 0; i < kRows; ++i)
            if (r >= i && r - i < kSlide) sums[r - i] += column[i] * value;
        }
      });
      PDEGCNN_UNROLL
      for (int r = 0; r < kSlide; ++r) store(out.at(0, y + r, x), sums[r]);
    }
  }
}

// out[tap] += Σ grad[y, x] · taps[tap][y · pitch + x]. `lanes` is scratch memory, a vector for each tap.
template <class T>
void slide_gradient(Stencil stencil, Planes<const T> grad, Rows<T> taps, ptrdiff_t pitch, Rect rect, T* lanes, T* out) {
  std::fill_n(lanes, taps.count * kLanes<T>, T{});
  PDEGCNN_FOR_BLOCKS (y, rect.rows, kSlide) {
    PDEGCNN_FOR_BLOCKS (x, rect.columns, kLanes<T>) {
      Vec<T> grads[kSlide];  // zero where the block before has been
      const auto unseen = lane_numbers<Vec<T>>() >= T(x_next - x);
      PDEGCNN_UNROLL
      for (int r = 0; r < kSlide; ++r)
        grads[r] = y + r < y_next ? Vec<T>{} : unseen ? load<Vec<T>>(grad.at(0, y + r, x)) : Vec<T>{};
      T* sums = lanes;  // in the order in which the taps are visited
      for_tap_columns(stencil, taps.count, [&](int tap, auto rows) __attribute__((always_inline)) {
        constexpr int kRows = decltype(rows)::value;
        const T* from = taps.data + taps.offsets[tap] + y * pitch + x;
        Vec<T> column[kRows];
        PDEGCNN_UNROLL
        for (int i = 0; i < kRows; ++i) column[i] = load<Vec<T>>(sums + i * kLanes<T>);
        PDEGCNN_UNROLL
        for (int r = 0; r < kSlide + kRows - 1; ++r) {
          const Vec<T> value = held(load<Vec<T>>(from + r * pitch));
          PDEGCNN_UNROLL
          for (int i = 0; i < kRows; ++i)
            if (r >= i && r - i < kSlide) column[i] += grads[r - i] * value;
        }
        PDEGCNN_UNROLL
        for (int i = 0; i < kRows; ++i) store(sums + i * kLanes<T>, column[i]);
        sums += kRows * kLanes<T>;
      });
    }
  }
  for_tap_columns(stencil, taps.count, [&](int tap, int rows) {
    for (int i = 0; i < rows; ++i, lanes += kLanes<T>) out[tap + i * stencil.width] += sum_lanes(load<Vec<T>>(lanes));
  });
}

}  // namespace pdegcnn::cpu
