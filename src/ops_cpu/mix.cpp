// The passes of a batch normalisation that mixes channels.
//
// A task is a run of points. It copies one chunk of every channel side by side, because channels lie a power of two
// apart and would otherwise compete for the same cache sets, and it prefetches the next chunk while it multiplies.
#include <vector>

#include "channels.h"
#include "products.h"

namespace pdegcnn::cpu {
namespace {

constexpr int kChunk = 512;
constexpr int kChunksPerTask = 8;

// One chunk of the channels of `first`, followed by those of `second`.
template <class T>
class Chunk {
 public:
  static constexpr int kPitch = kChunk + 64 / sizeof(T);

  Chunk(const Channels<T>& first, const Channels<T>& second)
      : first_(first),
        second_(second),
        channels_(first.count + second.count),
        copy_(channels_ * kPitch),
        ahead_(channels_) {
    for (int k = 0; k < channels_; ++k) offsets_.push_back(k * kPitch);
  }

  static int64_t tasks(const Channels<T>& u) { return ceil_div<int64_t>(u.batch * per_image(u), kChunksPerTask); }

  // Calls body() at each of the task's chunks.
  template <class Body>
  void visit(int64_t task, Body&& body) {
    const int64_t count = per_image(first_), last = first_.batch * count - 1;
    for (int64_t index = task * kChunksPerTask; index <= std::min(last, (task + 1) * kChunksPerTask - 1); ++index) {
      const int64_t next = std::min(index + 1, last);
      for (int k = 0; k < channels_; ++k) ahead_[k] = source(k, next / count, next % count * kChunk);
      image = index / count;
      start = index % count * kChunk;
      length = std::min<int64_t>(kChunk, first_.points - start);
      body();
    }
  }

  // Copies channel k, less `centre`, and returns the sum of the copy.
  T stage(int k, T centre) {
    const T* from = source(k, image, start);
    T* to = row(k);
    std::fill(to + length, to + round_up(length, kLanes<T>), T{});
    return sum_over<T>(length, [&](int i, auto value) {
      value = load<decltype(value)>(from + i) - centre;
      store(to + i, value);
      return value;
    });
  }

  T* row(int k) const { return copy_.data() + k * kPitch; }
  Rows<T> rows(int first, int count) const { return {copy_.data(), offsets_.data() + first, count}; }
  Upcoming<T> upcoming() const { return {ahead_.data(), channels_}; }

  int64_t image = 0, start = 0;
  int length = 0;

 private:
  static int64_t per_image(const Channels<T>& u) { return ceil_div<int64_t>(u.points, kChunk); }

  const T* source(int k, int64_t of_image, int64_t at) const {
    return (k < first_.count ? first_.at(of_image, k) : second_.at(of_image, k - first_.count)) + at;
  }

  const Channels<T> first_, second_;
  const int channels_;
  Scratch<T> copy_;
  std::vector<ptrdiff_t> offsets_;
  std::vector<const T*> ahead_;
};

}  // namespace

template <class T>
void channel_products(const Channels<T>& left, const Channels<T>& right, const T* centre, double* products,
                      double* sums) {
  const bool symmetric = left.count == 0;
  const int rows = symmetric ? right.count : left.count, size = rows * right.count;
  const int64_t count = Chunk<T>::tasks(right);
  std::vector<T> product_parts(count * size), total_parts(count * rows);
  parallel(count, [&](Tasks& tasks) {
    Chunk<T> chunk(right, left);
    Scratch<T> totals(size + rows);
    const int first = symmetric ? 0 : right.count;
    for (int64_t task; tasks.take(task);) {
      task = count - 1 - task;  // begin with what was written last, and end with what is read next
      totals.fill(0);
      chunk.visit(task, [&] {
        for (int k = 0; k < right.count + left.count; ++k) {
          const T sum = chunk.stage(k, k < right.count ? centre[k] : 0);
          if (k >= first) totals.data()[size + k - first] += sum;
        }
        inner_products(chunk.row(first), Chunk<T>::kPitch, rows, chunk.rows(0, right.count), chunk.length,
                       totals.data(), symmetric, chunk.upcoming());
      });
      std::copy_n(totals.data(), size, &product_parts[task * size]);
      std::copy_n(totals.data() + size, rows, &total_parts[task * rows]);
    }
  });
  sum_parts(product_parts.data(), count, size, products);
  sum_parts(total_parts.data(), count, rows, sums);
  if (symmetric)
    for (int i = 0; i < rows; ++i)
      for (int j = 0; j < i; ++j) products[i * rows + j] = products[j * rows + i];
}

template <class T>
void channel_affine(const Channels<T>& first, const Channels<T>& second, const T* weight, const T* bias, int channels,
                    T* out) {
  constexpr int kPitch = Chunk<T>::kPitch;
  const int inputs = first.count + second.count;
  parallel(Chunk<T>::tasks(first), [&](Tasks& tasks) {
    Chunk<T> chunk(first, second);
    Scratch<T> staged(channels * kPitch);
    for (int64_t task; tasks.take(task);) {
      chunk.visit(task, [&] {
        for (int k = 0; k < inputs; ++k) chunk.stage(k, 0);
        T* to = out + chunk.image * channels * first.points + chunk.start;
        const bool whole = chunk.length % kSlack<T> == 0;  // or the last block would overrun the channel
        combine(weight, bias, channels, chunk.rows(0, inputs), chunk.length, whole ? to : staged.data(),
                whole ? first.points : kPitch, chunk.upcoming());
        if (!whole) copy_rows(staged.data(), kPitch, to, first.points, channels, chunk.length);
      });
    }
  });
}

template void channel_products(const Channels<float>&, const Channels<float>&, const float*, double*, double*);
template void channel_products(const Channels<double>&, const Channels<double>&, const double*, double*, double*);
template void channel_affine(const Channels<float>&, const Channels<float>&, const float*, const float*, int, float*);
template void channel_affine(const Channels<double>&, const Channels<double>&, const double*, const double*, int,
                             double*);

}  // namespace pdegcnn::cpu
