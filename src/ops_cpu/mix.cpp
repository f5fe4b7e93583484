// The passes of a batch normalisation that mixes channels. A task is a few chunks, each a run of points of one image.
#include "staging.h"

namespace pdegcnn::cpu {
namespace {

constexpr int kChunk = 512, kChunksPerTask = 8;

template <class T>
int64_t count_tasks(const Channels<T>& u) {
  return ceil_div<int64_t>(u.batch * ceil_div<int64_t>(u.points, kChunk), kChunksPerTask);
}

// Calls body(chunk, the next chunk) for each of the task's chunks.
template <class T, class Body>
void for_chunks(const Channels<T>& u, int64_t task, Body&& body) {
  const int64_t per_image = ceil_div<int64_t>(u.points, kChunk), count = u.batch * per_image;
  const auto at = [&](int64_t index) {
    const int64_t start = index % per_image * kChunk;
    return Run{index / per_image, start, int(std::min<int64_t>(kChunk, u.points - start))};
  };
  for (int64_t index = task * kChunksPerTask; index < std::min((task + 1) * kChunksPerTask, count); ++index)
    body(at(index), at(std::min(index + 1, count - 1)));
}

}  // namespace

template <class T>
Products channel_products(const Channels<T>& left, const Channels<T>& right, const T* centre) {
  const bool symmetric = left.count == 0;
  const int rows = symmetric ? right.count : left.count, first = symmetric ? 0 : right.count;
  const int64_t count = count_tasks(right);
  ProductParts<T> parts(count, rows, right.count);
  parallel(count, [&](Tasks& tasks) {
    Staging<T> staging(right.count + left.count, kChunk);
    for (int64_t task; tasks.take(task);) {
      task = count - 1 - task;  // begin with what was written last, and end with what is read next
      for_chunks(right, task, [&](const Run& run, const Run& next) {
        staging.copy_channels(0, right, run, centre, symmetric ? parts.sums(task) : nullptr);
        staging.copy_channels(first, left, run, nullptr, parts.sums(task));
        staging.expect(right, next), staging.expect(left, next);
        staging.add_products(first, rows, right.count, run.length, parts.products(task));
      });
    }
  });
  return parts.total(symmetric);
}

template <class T>
void channel_affine(const Channels<T>& first, const Channels<T>& second, const T* weight, const T* bias, int channels,
                    Result<T> out) {
  const Affine<T> affine(weight, bias, first.count + second.count, channels, out.relu);
  const int64_t points = first.points;
  parallel(count_tasks(first), [&](Tasks& tasks) {
    Staging<T> staging(first.count + second.count, kChunk);
    for (int64_t task; tasks.take(task);) {
      for_chunks(first, task, [&](const Run& run, const Run& next) {
        staging.copy_channels(0, first, run), staging.copy_channels(first.count, second, run);
        staging.expect(first, next), staging.expect(second, next);
        const int64_t at = run.image * channels * points + run.start;
        staging.apply(affine, Runs<const T>{out.skip, points}.from(at), {out.data + at, points}, run.length);
      });
    }
  });
}

template Products channel_products(const Channels<float>&, const Channels<float>&, const float*);
template Products channel_products(const Channels<double>&, const Channels<double>&, const double*);
template void channel_affine(const Channels<float>&, const Channels<float>&, const float*, const float*, int,
                             Result<float>);
template void channel_affine(const Channels<double>&, const Channels<double>&, const double*, const double*, int,
                             Result<double>);

}  // namespace pdegcnn::cpu
