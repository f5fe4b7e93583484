// A channel mix on a run of points that is in cache, with the skip and the ReLU applied before the result is stored.
#pragma once

#include "products.h"

namespace pdegcnn::cpu {

// The same run of points in each channel.
template <class T>
struct Runs {
  T* first;
  ptrdiff_t step;

  T* operator[](int64_t channel) const { return first + channel * step; }
};

// out[m] = bias[m] + Σ weight[m, k] · in[k] + skip[m], and then the ReLU if it is asked for.
template <class T>
struct Affine {
  const T *weight, *bias;
  int inputs, outputs;
  bool relu;

  // `skip` may be null. Neither it nor `in` may overlap `out`.
  void apply(Runs<const T> in, Runs<const T> skip, Runs<T> out, int length, Upcoming<T> upcoming) const {
    if (length < kStep) return apply_short(in, skip, out, length);
    for_row_blocks(outputs, [&](int m, auto rows) {
      apply_block<rows>(m, in, skip, out, length, upcoming.part(m, rows, outputs));
    });
  }

 private:
  using V = Vec<T>;
  static constexpr int kStep = 2 * kLanes<T>;

  V floor() const { return broadcast<V>(relu ? 0 : -kInfinity<T>); }

  // Inlining would spill the registers.
  template <int M>
  __attribute__((noinline)) void apply_block(int first, Runs<const T> in, Runs<const T> skip, Runs<T> out, int length,
                                             Upcoming<T> upcoming) const {
    const ptrdiff_t count = inputs;
    const T *weights = weight + first * count, *biases = bias + first;
    const V least = floor();
    PDEGCNN_FOR_BLOCKS (x, length, kStep) {
      for (int r = 0; r < upcoming.count; ++r)
        for (int i = 0; i < kStep; i += 64 / sizeof(T)) prefetch(upcoming.rows[r], x + i);
      V sums[M][2];
      PDEGCNN_UNROLL
      for (int m = 0; m < M; ++m) sums[m][0] = sums[m][1] = broadcast<V>(biases[m]);
      const T* from = in.first + x;
      for (const T *w = weights, *end = w + count; w != end; ++w, from += in.step) {
        const V left = load<V>(from), right = load<V>(from + kLanes<T>);
        PDEGCNN_UNROLL
        for (int m = 0; m < M; ++m) sums[m][0] += w[m * count] * left, sums[m][1] += w[m * count] * right;
      }
      if (skip.first) {
        from = opaque(skip[first] + x);
        PDEGCNN_UNROLL
        for (int m = 0; m < M; ++m, from += skip.step)
          sums[m][0] += load<V>(from), sums[m][1] += load<V>(from + kLanes<T>);
      }
      T* to = opaque(out[first] + x);
      PDEGCNN_UNROLL
      for (int m = 0; m < M; ++m, to += out.step)
        store(to, maximum(least, sums[m][0])), store(to + kLanes<T>, maximum(least, sums[m][1]));
    }
  }

  void apply_short(Runs<const T> in, Runs<const T> skip, Runs<T> out, int length) const {
    for (int x = 0; x < length; x += kLanes<T>) {
      const Mask<T> inside = lanes_within<T>(x, length);
      for (int m = 0; m < outputs; ++m) {
        V sum = broadcast<V>(bias[m]);
        for (int k = 0; k < inputs; ++k) sum += weight[m * inputs + k] * load_where(in[k] + x, inside);
        if (skip.first) sum += load_where(skip[m] + x, inside);
        sum = maximum(floor(), sum);
        std::memcpy(out[m] + x, &sum, std::min(kLanes<T>, length - x) * sizeof(T));
      }
    }
  }
};

}  // namespace pdegcnn::cpu
