// Prefetches what a pass touches next, a row at a time, so that the wait for memory overlaps the arithmetic.
#pragma once

#include <vector>

#include "simd.h"

namespace pdegcnn::cpu {

// Memory is fastest in order, so each row is fetched whole. The rows are spread evenly over the calls of `advance`.
template <class T>
class Prefetcher {
 public:
  // Forgets the rows so far. Those to come have that `length`, and are to be fetched within that many `calls`.
  void restart(int length, int calls) { rows_.clear(), length_ = length, calls_ = calls, next_ = 0, credit_ = 0; }

  // Adds `count` rows that are `step` apart, unless `first` is null. Their addresses need not be valid.
  void add(const T* first, ptrdiff_t step = 0, int count = 1) {
    for (int row = 0; first && row < count; ++row) rows_.push_back(first + row * step);
  }

  PDEGCNN_INLINE void advance() {
    const int count = rows_.size();
    for (credit_ += count; credit_ > 0 && next_ < count; credit_ -= calls_) {
      const T* row = rows_[next_++];
      _Pragma("GCC unroll 4") for (int i = 0; i < length_; i += 64 / sizeof(T)) prefetch(row, i);
    }
  }

 private:
  std::vector<const T*> rows_;
  int length_ = 0, calls_ = 1, next_ = 0, credit_ = 0;
};

}  // namespace pdegcnn::cpu
