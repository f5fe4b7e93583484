// A channel mix of a run of points, with the skip and the ReLU applied before the result is stored.
//
// The inputs lie in cache. Loop order is block of outputs, step of two vectors, input. So only a few channels of the
// result are written at a time, and each in the order of memory.
#pragma once

#include <vector>

#include "products.h"

namespace pdegcnn::cpu {

// The same run of points in each channel.
template <class T>
struct Runs {
  T* first;
  ptrdiff_t step;

  T* operator[](int64_t channel) const { return first + channel * step; }
  Runs from(ptrdiff_t point) const { return {first ? first + point : nullptr, step}; }
};

template <class T>
class Affine {
 public:
  static constexpr int kStep = 2 * kLanes<T>;
  static constexpr int kAhead = 8 * kLine<T>;  // about the points that are mixed while one line comes from memory

  Affine(const T* weight, const T* bias, int inputs, int outputs, bool relu)
      : inputs_(inputs), outputs_(outputs), least_(relu ? 0 : -kInfinity<T>) {
    for_row_blocks(outputs, [&](int first, auto count) {
      packed_.insert(packed_.end(), bias + first, bias + first + count);
      for (int k = 0; k < inputs; ++k)
        for (int m = first; m < first + count; ++m) packed_.push_back(weight[int64_t{m} * inputs + k]);
    });
  }

  // `in` must be readable for at least kStep points. `skip` may be null. Neither may overlap `out`. It prefetches
  // `skip` and `out` that many points `ahead`, and as many points of the `upcoming` rows as it mixes.
  void apply(Runs<const T> in, Runs<const T> skip, Runs<T> out, int length, ptrdiff_t ahead = kAhead,
             Upcoming<T> upcoming = {}) const {
    for_row_blocks(outputs_, [&](int first, auto count) {
      const T* weights = packed_.data() + ptrdiff_t{first} * (inputs_ + 1);
      const Runs<const T> added = skip.from(first * skip.step);
      const Upcoming<T> share = upcoming.part(first, count, outputs_);
      if (length >= kStep)
        return apply_block<count>(weights, in, added, out.from(first * out.step), length, ahead, share);
      T padded[count * kStep] = {}, result[count * kStep];
      if (added.first) copy_rows(added.first, added.step, padded, kStep, count, length);
      apply_block<count>(weights, in, {padded, kStep}, {result, kStep}, kStep, 0, {});
      copy_rows<T>(result, kStep, out[first], out.step, count, length);
    });
  }

 private:
  using V = Vec<T>;

  // Inlining would spill the registers.
  template <int M>
  __attribute__((noinline)) void apply_block(const T* packed, Runs<const T> in, Runs<const T> skip, Runs<T> out,
                                             int length, ptrdiff_t ahead, Upcoming<T> upcoming) const {
    const T* const end = packed + M * inputs_;
    PDEGCNN_FOR_BLOCKS (x, length, kStep) {
      for (int r = 0; r < upcoming.count; ++r) prefetch_points<kStep>(upcoming.rows[r], x);
      V sums[M][2];
      PDEGCNN_UNROLL
      for (int m = 0; m < M; ++m) sums[m][0] = sums[m][1] = broadcast<V>(packed[m]);
      const T *weights = packed, *from = in.first + x;
      _Pragma("GCC unroll 2") do {
        weights += M;
        const V left = held(load<V>(from)), right = held(load<V>(from + kLanes<T>));
        PDEGCNN_UNROLL
        for (int m = 0; m < M; ++m) sums[m][0] += weights[m] * left, sums[m][1] += weights[m] * right;
        from += in.step;
      }
      while (weights != end);

      if (skip.first) {
        const T* added = skip.first + x;
        PDEGCNN_UNROLL
        for (int m = 0; m < M; ++m, added = opaque(added + skip.step)) {
          prefetch_points<kStep>(added, ahead);
          sums[m][0] += load<V>(added), sums[m][1] += load<V>(added + kLanes<T>);
        }
      }
      const V least = broadcast<V>(least_);
      T* to = out.first + x;
      PDEGCNN_UNROLL
      for (int m = 0; m < M; ++m, to = opaque(to + out.step)) {
        prefetch_points<kStep>(to, ahead);
        store(to, maximum(least, sums[m][0])), store(to + kLanes<T>, maximum(least, sums[m][1]));
      }
    }
  }

  const int inputs_, outputs_;
  const T least_;
  std::vector<T> packed_;  // for each block of outputs, its biases and then its weights for each input
};

}  // namespace pdegcnn::cpu
