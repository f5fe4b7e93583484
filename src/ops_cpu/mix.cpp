// The passes of a batch normalisation that mixes channels.
//
// A task is a run of points. It copies one chunk of every channel side by side, because channels lie a power of two
// apart and would otherwise compete for the same cache sets, and it prefetches the next chunk while it multiplies.
#include <vector>

#include "affine.h"
#include "channels.h"

namespace pdegcnn::cpu {
namespace {

constexpr int kChunk = 512;
constexpr int kChunksPerTask = 8;

// One chunk of the channels of `first`, followed by those of `second`.
template <class T>
class Chunk {
 public:
  static constexpr int kPitch = kChunk + 64 / sizeof(T);

  // `also` are other features that are touched at the same points, to be prefetched with these.
  Chunk(const Channels<T>& first, const Channels<T>& second, std::initializer_list<Channels<T>> also = {})
      : first_(first), second_(second), copy_((first.count + second.count) * kPitch) {
    for (int k = 0; k < first.count + second.count; ++k) offsets_.push_back(k * kPitch);
    const auto watch = [&](const T* data, int count) {
      for (int k = 0; data && k < count; ++k) touched_.push_back({data + k * first.points, count * first.points});
    };
    for (const Channels<T>& u : {first, second}) watch(u.data, u.count), watch(u.gate, u.count);
    for (const Channels<T>& u : also) watch(u.data, u.count);
    ahead_.resize(touched_.size());
  }

  static int64_t tasks(const Channels<T>& u) { return ceil_div<int64_t>(u.batch * per_image(u), kChunksPerTask); }

  // Calls body() at each of the task's chunks.
  template <class Body>
  void visit(int64_t task, Body&& body) {
    const int64_t count = per_image(first_), last = first_.batch * count - 1;
    for (int64_t index = task * kChunksPerTask; index <= std::min(last, (task + 1) * kChunksPerTask - 1); ++index) {
      const int64_t next = std::min(index + 1, last);
      const int64_t next_image = next / count, next_start = next % count * kChunk;
      for (size_t k = 0; k < touched_.size(); ++k) ahead_[k] = touched_[k][next_image] + next_start;
      image = index / count;
      start = index % count * kChunk;
      length = std::min<int64_t>(kChunk, first_.points - start);
      body();
    }
  }

  // Copies channel k, less `centre`, and returns the sum of the copy.
  T stage(int k, T centre) {
    T* to = row(k);
    std::fill(to + length, to + round_up(length, kLanes<T>), T{});
    return read(k, [&](auto at) {
      return sum_over<T>(length, [=](int i, auto value) {
        store(to + i, value = at(i, value) - centre);
        return value;
      });
    });
  }

  // Copies channel k as it is.
  void stage(int k) {
    T* to = row(k);
    read(k, [=, count = length](auto at) {
      int i = 0;
      _Pragma("GCC unroll 4") for (; i + kLanes<T> <= count; i += kLanes<T>) store(to + i, at(i, Vec<T>{}));
      for (; i < count; ++i) to[i] = at(i, T{});
    });
  }

  T* row(int k) const { return copy_.data() + k * kPitch; }
  Rows<T> rows(int first, int count) const { return {copy_.data(), offsets_.data() + first, count}; }
  Upcoming<T> upcoming() const { return {ahead_.data(), int(ahead_.size())}; }

  int64_t image = 0, start = 0;
  int length = 0;

 private:
  static int64_t per_image(const Channels<T>& u) { return ceil_div<int64_t>(u.points, kChunk); }

  // Calls body(at), where at(i, V{}) is channel k's vector or number at point i of the chunk.
  template <class Body>
  PDEGCNN_INLINE auto read(int k, Body&& body) const {
    const Channels<T>& u = k < first_.count ? first_ : second_;
    const int64_t position = u.position(image, k < first_.count ? k : k - first_.count) + start;
    const T* from = u.data + position;
    if (!u.gate) return body([=](int i, auto zero) { return load<decltype(zero)>(from + i); });
    return body([=, gate = u.gate + position](int i, auto zero) {
      return gated(load<decltype(zero)>(from + i), load<decltype(zero)>(gate + i));
    });
  }

  const Channels<T> first_, second_;
  Scratch<T> copy_;
  std::vector<ptrdiff_t> offsets_;
  std::vector<Runs<const T>> touched_;  // a channel in each image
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
                    Result<T> out) {
  const Affine<T> affine{weight, bias, first.count + second.count, channels, out.relu};
  const Channels<T> result{out.data, first.batch, first.points, channels};
  parallel(Chunk<T>::tasks(first), [&](Tasks& tasks) {
    Chunk<T> chunk(first, second, {result, {out.skip, 0, 0, channels}, {first.gated, 0, 0, first.count}});
    for (int64_t task; tasks.take(task);) {
      chunk.visit(task, [&] {
        for (int k = 0; k < affine.inputs; ++k) chunk.stage(k);
        if (first.gated)
          copy_rows(chunk.row(0), Chunk<T>::kPitch, first.gated + first.position(chunk.image, 0) + chunk.start,
                    first.points, first.count, chunk.length);
        const int64_t position = result.position(chunk.image, 0) + chunk.start;
        affine.apply({chunk.row(0), Chunk<T>::kPitch}, {out.skip ? out.skip + position : nullptr, first.points},
                     {out.data + position, first.points}, chunk.length, chunk.upcoming());
      });
    }
  });
}

template void channel_products(const Channels<float>&, const Channels<float>&, const float*, double*, double*);
template void channel_products(const Channels<double>&, const Channels<double>&, const double*, double*, double*);
template void channel_affine(const Channels<float>&, const Channels<float>&, const float*, const float*, int,
                             Result<float>);
template void channel_affine(const Channels<double>&, const Channels<double>&, const double*, const double*, int,
                             Result<double>);

}  // namespace pdegcnn::cpu
