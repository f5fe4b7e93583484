// The passes of a batch normalisation that mixes channels.
//
// A task is a run of points. Channels lie a power of two apart and so compete for the same cache sets, which is why
// both passes first copy some points of every channel side by side. They prefetch the next points while they multiply.
#include <vector>

#include "affine.h"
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
      : first_(first), second_(second), copy_((first.count + second.count) * kPitch) {
    for (int k = 0; k < first.count + second.count; ++k) offsets_.push_back(k * kPitch);
    const auto watch = [&](const T* data, int count) {
      for (int k = 0; data && k < count; ++k) touched_.push_back({data + k * first.points, count * first.points});
    };
    for (const Channels<T>& u : {first, second}) watch(u.data, u.count), watch(u.gate, u.count);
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

// Copies `length` points of each channel of u from `position` on, to rows of Step. With Whole, the length is Step.
template <int Step, bool Whole, class T>
PDEGCNN_INLINE void stage_step(const Channels<T>& u, int64_t position, int length, T* to) {
  using V = std::conditional_t<Whole, Vec<T>, T>;
  const auto each = [&, points = u.points, count = u.count](auto copy) __attribute__((always_inline)) {
    for (int k = 0; k < count; ++k, position += points, to += Step)
      for (int i = 0; i < (Whole ? Step : length); i += sizeof(V) / sizeof(T)) store(to + i, copy(position + i));
  };
  const T *from = u.data, *gate = u.gate;
  if (!gate) return each([=](int64_t at) { return load<V>(from + at); });
  each([=, kept = u.gated](int64_t at) {
    const V value = gated(load<V>(from + at), load<V>(gate + at));
    if (kept) store(kept + at, value);
    return value;
  });
}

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
  constexpr int kStep = Affine<T>::kStep, kRun = 1024 / sizeof(T), kRunsPerTask = 16;  // a run is prefetched as one
  const Affine<T> affine(weight, bias, first.count + second.count, channels, out.relu);
  const Channels<T> result{out.data, first.batch, first.points, channels};
  const int64_t points = first.points, per_image = ceil_div<int64_t>(points, kRun), runs = first.batch * per_image;
  const auto position = [&](const Channels<T>& u, int64_t run) {
    return u.position(run / per_image, 0) + run % per_image * kRun;
  };

  parallel(ceil_div<int64_t>(runs, kRunsPerTask), [&](Tasks& tasks) {
    const Scratch<T> staged((first.count + second.count) * kStep);
    const Runs<const T> in{staged.data(), kStep};
    T* const staged_second = staged.data() + first.count * kStep;
    Prefetcher<T> prefetcher;

    const auto mix = [&](int64_t run, int64_t next) {
      prefetcher.restart(kRun, affine.prefetches(kRun));
      const auto fetch = [&](const T* data, const Channels<T>& like) {
        if (data) prefetcher.add(data + position(like, next), points, like.count);
      };
      fetch(first.data, first), fetch(first.gate, first), fetch(second.data, second), fetch(out.skip, result);
      fetch(first.gated, first), fetch(out.data, result);

      const int64_t in_first = position(first, run), in_second = position(second, run),
                    in_result = position(result, run);
      const Runs<const T> skip = Runs<const T>{out.skip, points}.from(in_result);
      const Runs<T> to{out.data + in_result, points};
      const int length = std::min<int64_t>(kRun, points - run % per_image * kRun);
      int x = 0;
      for (; x + kStep <= length; x += kStep) {
        stage_step<kStep, true>(first, in_first + x, kStep, staged.data());
        stage_step<kStep, true>(second, in_second + x, kStep, staged_second);
        affine.apply(in, skip.from(x), to.from(x), prefetcher);
      }
      if (x == length) return;
      stage_step<kStep, false>(first, in_first + x, length - x, staged.data());
      stage_step<kStep, false>(second, in_second + x, length - x, staged_second);
      affine.apply_partly(in, skip.from(x), to.from(x), length - x);
    };

    int64_t next_task;
    for (bool more = tasks.take(next_task); more;) {
      const int64_t begin = next_task * kRunsPerTask, last = std::min(begin + kRunsPerTask, runs) - 1;
      for (int64_t run = begin; run < last; ++run) mix(run, run + 1);
      more = tasks.take(next_task);  // early, for the last run to prefetch
      mix(last, more ? next_task * kRunsPerTask : last);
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
