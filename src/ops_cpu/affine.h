// A channel mix of one step of points, with the skip and the ReLU applied before the result is stored.
//
// A step is one cache line of each channel on AVX2 and AVX-512. Its sums stay in registers, for a block of outputs at a
// time, while the inputs go by.
#pragma once

#include <utility>
#include <vector>

#include "planes.h"
#include "prefetcher.h"

namespace pdegcnn::cpu {

// The same run of points in each channel.
template <class T>
struct Runs {
  T* first;
  ptrdiff_t step;

  T* operator[](int64_t channel) const { return first + channel * step; }
  Runs from(ptrdiff_t point) const { return {first ? first + point : nullptr, step}; }
};

// out[m] = bias[m] + Σ weight[m, k] · in[k] + skip[m], and then the ReLU if it is asked for.
template <class T>
class Affine {
  using V = Vec<T>;
  // AVX-512 has 32 registers, and most others 16.
  static constexpr bool kWide = PDEGCNN_VECTOR_BYTES == 64;
  static constexpr int kVectors = kWide ? 1 : 2, kLargeBlock = kWide ? 16 : 6, kSmallBlock = kWide ? 8 : 4;
  static constexpr int kInputsPerPrefetch = kWide ? 4 : 8;

 public:
  static constexpr int kStep = kVectors * kLanes<T>;

  Affine(const T* weight, const T* bias, int inputs, int outputs, bool relu)
      : inputs_(inputs), least_(relu ? 0 : -kInfinity<T>) {
    for (int first = 0; first < outputs;) {
      const int left = outputs - first;
      const int size =
          left <= kSmallBlock || (left > kLargeBlock && left <= 2 * kSmallBlock) ? kSmallBlock : kLargeBlock;
      blocks_.push_back({first, std::min(size, left), size, packed_.size()});
      for (int m = 0; m < size; ++m) packed_.push_back(m < left ? bias[first + m] : 0);
      for (int k = 0; k < inputs; ++k)
        for (int m = 0; m < size; ++m) packed_.push_back(m < left ? weight[int64_t{first + m} * inputs + k] : 0);
      first += size;
    }
  }

  // How often the steps that cover `length` points advance a prefetcher.
  int prefetches(int length) const {
    return ceil_div(length, kStep) * int(blocks_.size()) * ceil_div(inputs_, kInputsPerPrefetch);
  }

  // Mixes kStep points. `skip` may be null. Neither it nor `in` may overlap `out`.
  PDEGCNN_INLINE void apply(Runs<const T> in, Runs<const T> skip, Runs<T> out, Prefetcher<T>& prefetcher) const {
    for (const OutputBlock& block : blocks_) {
      block.size == kLargeBlock ? apply_block<kLargeBlock>(block, in, skip, out, prefetcher)
                                : apply_block<kSmallBlock>(block, in, skip, out, prefetcher);
    }
  }

  // The same for fewer than kStep points. `in` must still be readable for a whole step.
  void apply_partly(Runs<const T> in, Runs<const T> skip, Runs<T> out, int length) const {
    Prefetcher<T> nothing;
    for (OutputBlock block : blocks_) {
      T added[kLargeBlock * kStep] = {}, result[kLargeBlock * kStep];
      const int first = std::exchange(block.first, 0);
      if (skip.first) copy_rows(skip[first], skip.step, added, kStep, block.count, length);
      block.size == kLargeBlock ? apply_block<kLargeBlock>(block, in, {added, kStep}, {result, kStep}, nothing)
                                : apply_block<kSmallBlock>(block, in, {added, kStep}, {result, kStep}, nothing);
      copy_rows<T>(result, kStep, out[first], out.step, block.count, length);
    }
  }

 private:
  // `count` outputs from `first`. Their biases, and then their weights for each input, are padded to `size`.
  struct OutputBlock {
    int first, count, size;
    size_t position;  // in `packed_`
  };

  // Inlining would spill the registers.
  template <int M>
  __attribute__((noinline)) void apply_block(const OutputBlock& block, Runs<const T> in, Runs<const T> skip,
                                             Runs<T> out, Prefetcher<T>& prefetcher) const {
    const T *weights = packed_.data() + block.position, *from = in.first;
    V sums[M][kVectors];
    PDEGCNN_UNROLL
    for (int i = 0; i < M * kVectors; ++i) sums[i / kVectors][i % kVectors] = broadcast<V>(weights[i / kVectors]);
    for (int left = inputs_; left > 0; left -= kInputsPerPrefetch) {
      prefetcher.advance();
      _Pragma("GCC unroll 1") for (int k = std::min(left, kInputsPerPrefetch); k > 0; --k, from += in.step) {
        weights += M;
        V values[kVectors];
        PDEGCNN_UNROLL
        for (int n = 0; n < kVectors; ++n) values[n] = held(load<V>(from + n * kLanes<T>));
        PDEGCNN_UNROLL
        for (int i = 0; i < M * kVectors; ++i)
          sums[i / kVectors][i % kVectors] += weights[i / kVectors] * values[i % kVectors];
      }
    }
    const V least = broadcast<V>(least_);
    const int count = block.count;
    const T* added = skip.first ? skip[block.first] : nullptr;
    T* to = out[block.first];
    PDEGCNN_UNROLL
    for (int m = 0; m < M; ++m, to += out.step) {
      if (m == count) break;
      PDEGCNN_UNROLL
      for (int n = 0; n < kVectors; ++n) {
        const V sum = added ? sums[m][n] + load<V>(added + m * skip.step + n * kLanes<T>) : sums[m][n];
        store(to + n * kLanes<T>, maximum(least, sum));
      }
    }
  }

  const int inputs_;
  const T least_;
  std::vector<OutputBlock> blocks_;
  std::vector<T> packed_;
};

}  // namespace pdegcnn::cpu
