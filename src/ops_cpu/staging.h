// A run of points of every channel, side by side in cache, for the products across channels.
//
// In the features, channels often lie a power of two apart, and so compete for the same few cache sets.
#pragma once

#include <vector>

#include "affine.h"
#include "channels.h"

namespace pdegcnn::cpu {

// Consecutive points of one image.
struct Run {
  int64_t image, start;
  int length;
};

template <class T>
class Staging {
 public:
  Staging(int rows, int longest)
      : pitch_(apart<T>(round_up(longest, std::max(Affine<T>::kStep, kLine<T>)))), values_(rows * pitch_, Uncleared{}) {
    for (int k = 0; k < rows; ++k) offsets_.push_back(k * pitch_);
  }

  T* row(int k) const { return values_.data() + k * pitch_; }

  // Fills row k with `length` values from `from`, less `centre`, and returns their sum. `from` may be the row itself.
  T copy(int k, const T* from, int length, T centre) {
    return fill(k, length, [=](int i, auto zero) { return load<decltype(zero)>(from + i) - centre; });
  }

  // Fills the rows from `first` on with a run of each channel of u, less its `centre`, and adds their sums to `sums`.
  // Either may be null.
  void copy_channels(int first, const Channels<T>& u, const Run& run, const T* centre = nullptr, T* sums = nullptr) {
    for (int k = 0; k < u.count; ++k) {
      const int64_t position = u.position(run.image, k) + run.start;
      const T sum = u.gate ? copy_gated(first + k, u, position, run.length)
                           : copy(first + k, u.data + position, run.length, centre ? centre[k] : 0);
      if (sums) sums[k] += sum;
    }
  }

  // Has the next product prefetch what `copy_channels` touches of that run, so that the wait overlaps the arithmetic.
  void expect(const Channels<T>& u, const Run& run) {
    for (const T* data : {u.data, u.gate, static_cast<const T*>(u.gated)})
      for (int k = 0; data && k < u.count; ++k) expected_.push_back(data + u.position(run.image, k) + run.start);
  }

  // Adds the products of `left` rows from `first` on, with the first `right` rows, to out[left, right]. If `first` is
  // 0 the two are the same rows, and entries below the diagonal may be left out.
  void add_products(int first, int left, int right, int length, T* out) {
    constexpr int kLongest = 2048 / sizeof(T);  // for a block of rows to stay in the first-level cache
    const int part = round_up(ceil_div(length, std::max(1, length / kLongest)), kLanes<T>);
    for (int x = 0; x < length; x += part) {
      inner_products<T>(row(first) + x, pitch_, left, {row(0) + x, offsets_.data(), right}, std::min(part, length - x),
                        out, first == 0, upcoming());
      for (const T*& expected : expected_) expected += part;
    }
    expected_.clear();
  }

  // Mixes all the rows.
  void apply(const Affine<T>& affine, Runs<const T> skip, Runs<T> out, int length) {
    affine.apply({values_.data(), pitch_}, skip, out, length, Affine<T>::kAhead, upcoming());
    expected_.clear();
  }

 private:
  Upcoming<T> upcoming() const { return {expected_.data(), int(expected_.size())}; }

  T copy_gated(int k, const Channels<T>& u, int64_t position, int length) {
    const T *from = u.data + position, *gate = u.gate + position;
    const auto passed = [=](int i, auto zero) {
      return gated(load<decltype(zero)>(from + i), load<decltype(zero)>(gate + i));
    };
    if (!u.gated) return fill(k, length, passed);
    return fill(k, length, [=, kept = u.gated + position](int i, auto value) {
      store(kept + i, value = passed(i, value));
      return value;
    });
  }

  // The products read whole vectors, so zeros follow the row.
  template <class Value>
  PDEGCNN_INLINE T fill(int k, int length, Value value_at) {
    T* to = row(k);
    std::fill(to + length, to + round_up(length, kLanes<T>), T{});
    return sum_over<T>(length, [=](int i, auto value) {
      store(to + i, value = value_at(i, value));
      return value;
    });
  }

  const ptrdiff_t pitch_;
  const Scratch<T> values_;
  std::vector<ptrdiff_t> offsets_;
  std::vector<const T*> expected_;
};

// The products and sums of `channel_products`, from a part for each task.
template <class T>
class ProductParts {
 public:
  ProductParts(int64_t tasks, int left, int right)
      : tasks_(tasks), left_(left), right_(right), size_(left * (right + 1)), parts_(tasks * size_) {}

  T* products(int64_t task) { return parts_.data() + task * size_; }
  T* sums(int64_t task) { return products(task) + left_ * right_; }

  Products total(bool symmetric) const {
    std::vector<double> all(size_);
    sum_parts(parts_.data(), tasks_, size_, all.data());
    for (int i = 0; symmetric && i < left_; ++i)
      for (int j = 0; j < i; ++j) all[i * right_ + j] = all[j * right_ + i];
    return {{all.begin(), all.end() - left_}, {all.end() - left_, all.end()}};
  }

 private:
  const int64_t tasks_, left_, right_, size_;
  std::vector<T> parts_;
};

}  // namespace pdegcnn::cpu
