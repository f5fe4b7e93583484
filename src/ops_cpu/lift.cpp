// The lift and its transpose, at half the multiplications of a convolution.
//
// Opposite orientations have the same filter with its taps reversed. Split a filter into an even and an odd part:
// each meets only the sums, or only the differences, of opposite pixels. The two orientations are then even ± odd.
//
// At a stride of 2, each row of an image is first stored as its even columns followed by its odd ones. The pixels that
// one tap reads for a row of the result are then consecutive, as they are at a stride of 1.
#include <vector>

#include "kernels.h"
#include "products.h"

namespace pdegcnn::cpu {
namespace {

constexpr int kChunk = 384;           // points of one orientation of the output
constexpr int kFilters = kBlockRows;  // at once
constexpr int64_t kMostParts = 32;

// A table as [even or odd, filter, input channel, pair of opposite taps]. A central tap is a pair with itself.
struct Folding {
  int filters, taps, pairs, depth;

  explicit Folding(const Lifting& problem)
      : filters(problem.out.channels * problem.out.orientations / 2),
        taps(problem.depth * problem.height * problem.width),
        pairs((taps + 1) / 2),
        depth(problem.in.channels * pairs) {}

  int64_t size() const { return int64_t{2} * filters * depth; }
  int64_t at(int part, int filter) const { return (int64_t{part} * filters + filter) * depth; }

  // Calls body(position in the table, of its even part, of its odd part, the sign of that) for each entry.
  template <class Body>
  void each(Body&& body) const {
    for (int64_t row = 0; row < at(1, 0) / pairs; ++row) {
      for (int tap = 0; tap < taps; ++tap) {
        const int64_t even = row * pairs + std::min(tap, taps - 1 - tap);
        body(row * taps + tap, even, even + at(1, 0), (2 * tap < taps - 1) - (2 * tap > taps - 1));
      }
    }
  }

  template <class T>
  std::vector<T> fold(const T* table) const {
    std::vector<T> folded(size());
    each([&](int64_t entry, int64_t even, int64_t odd, int sign) {
      folded[even] += table[entry] / 2;
      folded[odd] += sign * table[entry] / 2;
    });
    return folded;
  }
};

// Writes a + b and a − b, of which neither is less than `least`.
template <class T>
void butterfly(const T* a, const T* b, int count, T* sums, T* differences, T least = -kInfinity<T>) {
  with_lanes<T>(count, [&](auto lanes) {
    PDEGCNN_FOR_BLOCKS (i, count, lanes) {
      const auto left = load<Vec<T, lanes>>(a + i), right = load<Vec<T, lanes>>(b + i);
      store(sums + i, maximum(broadcast<Vec<T, lanes>>(least), left + right));
      store(differences + i, maximum(broadcast<Vec<T, lanes>>(least), left - right));
    }
  });
}

// Adds a + sign · b to `to`.
template <class T>
PDEGCNN_INLINE void accumulate(const T* a, const T* b, T sign, int count, T* to) {
  using V = Vec<T>;
  int i = 0;
  for (; i + kLanes<T> <= count; i += kLanes<T>)
    store(to + i, load<V>(to + i) + load<V>(a + i) + sign * load<V>(b + i));
  for (; i < count; ++i) to[i] = to[i] + a[i] + sign * b[i];
}

// The images as the taps read them: unchanged at a stride of 1, and else with the even columns of each row first.
template <class T>
class Images {
 public:
  Images(const Lifting& problem, const T* images)
      : split_(problem.stride == 2 ? problem.in.size() : 0, Uncleared{}),
        data(problem.stride == 2 ? split_.data() : images) {
    if (problem.stride == 1) return;
    const Volume& in = problem.in;
    const int half = in.width / 2;
    parallel(in.planes(), [&](Tasks& tasks) {
      for (int64_t plane; tasks.take(plane);) {
        for (int64_t row = plane * in.height; row < (plane + 1) * in.height; ++row) {
          const T* __restrict from = images + row * in.width;
          T* __restrict to = split_.data() + row * in.width;
          for (int x = 0; x < half; ++x) to[x] = from[2 * x], to[half + x] = from[2 * x + 1];
        }
      }
    });
  }

 private:
  const Scratch<T> split_;

 public:
  const T* const data;
};

// A run of consecutive points of the result, at every orientation of one image, and the pixels that they read.
template <class T>
class Chunk {
 public:
  static constexpr int kPitch = kChunk + 64 / sizeof(T);
  static int64_t count(const Lifting& problem) { return problem.out.batch * per_image(problem); }

  // It has room for `staged` filters' even and odd parts.
  Chunk(const Lifting& problem, const Folding& folding, int staged)
      : problem_(problem),
        folding_(folding),
        staged_count_(staged),
        pairs_(2 * folding.depth * kPitch + kSlack<T>),
        staged_(2 * staged * kPitch + kSlack<T>) {
    for (int k = 0; k < std::max(folding.depth, staged); ++k) offsets_.push_back(ptrdiff_t{k} * kPitch);
    const auto pixel = [&](int tap) {
      const int dz = tap / (problem.height * problem.width), dy = tap / problem.width % problem.height;
      const int dx = tap % problem.width, stride = problem.stride, width = problem.in.width;
      return dz * problem.in.plane() + ptrdiff_t{dy} * width + dx % stride * (width / stride) + dx / stride;
    };
    for (int k = 0; k < folding.depth; ++k) {
      const ptrdiff_t channel = k / folding.pairs * problem.in.grid();
      taps_.push_back({channel + pixel(k % folding.pairs), channel + pixel(folding.taps - 1 - k % folding.pairs)});
    }
  }

  // Moves to the points from `start` on, of which it takes none from `end` on.
  void move_to(int64_t image, int64_t start, int64_t end) {
    image_ = image, start_ = start, length = std::min<int64_t>(kChunk, end - start);
  }

  // Moves to one of the `count` chunks, and fills `pairs` with the sums and differences of opposite pixels.
  void load(const Images<T>& images, int64_t index) {
    move_to(index / per_image(problem_), index % per_image(problem_) * kChunk, problem_.out.grid());
    for_runs(images.data, [&](const T* pixel, const T* opposite, T* sums, T* differences, int run) {
      butterfly(pixel, opposite, run, sums, differences);
    });
  }

  // The transpose of `load`: adds `pairs` to the pixels that they would have come from.
  void add_to(T* images) const {
    for_runs(images, [&](T* pixel, T* opposite, const T* sums, const T* differences, int run) {
      accumulate<T>(sums, differences, 1, run, pixel);
      accumulate<T>(sums, differences, -1, run, opposite);
    });
  }

  // The chunk in the output planes of `count` filters from `first`: at their own orientation, or at the opposite one.
  template <class Out>
  void locate(Out* out, int first, int count, bool opposite, Out** rows) const {
    const Volume& volume = problem_.out;
    const int half = volume.orientations / 2;
    for (int m = first; m < first + count; ++m)
      *rows++ =
          channel_of(out, volume, image_ * volume.channels + m / half).at(problem_.order[m % half + opposite * half]) +
          start_;
  }

  // Part 0 is the even one, which goes with the sums, and part 1 the odd one, which goes with the differences.
  T* pairs(int part, int k = 0) const { return pairs_.data() + (part * folding_.depth + k) * kPitch; }
  T* staged(int part, int m = 0) const { return staged_.data() + (part * staged_count_ + m) * kPitch; }
  Rows<T> pair_rows(int part) const { return {pairs(part), offsets_.data(), folding_.depth}; }
  Rows<T> staged_rows(int part) const { return {staged(part), offsets_.data(), staged_count_}; }

  int length = 0;

 private:
  static int64_t per_image(const Lifting& problem) { return ceil_div<int64_t>(problem.out.grid(), kChunk); }

  // Calls body(pixels, opposite pixels, sums, differences, length) for each pair of taps and each row of the chunk.
  template <class Pixel, class Body>
  PDEGCNN_INLINE void for_runs(Pixel* images, Body&& body) const {
    const Lifting& p = problem_;
    for (int done = 0, row = start_ / p.out.width, x = start_ % p.out.width; done < length; ++row, x = 0) {
      const int run = std::min(length - done, p.out.width - x);
      const int z = row / p.out.height, y = row % p.out.height;
      Pixel* corner = channel_of(images, p.in, image_ * p.in.channels).deeper(z * p.stride).at(0, y * p.stride, x);
      for (int k = 0; k < folding_.depth; ++k)
        body(corner + taps_[k].first, corner + taps_[k].second, pairs(0, k) + done, pairs(1, k) + done, run);
      done += run;
    }
  }

  const Lifting problem_;
  const Folding folding_;
  const int staged_count_;
  Scratch<T> pairs_, staged_;
  std::vector<ptrdiff_t> offsets_;
  std::vector<std::pair<ptrdiff_t, ptrdiff_t>> taps_;  // from a point's first pixel to a pair of opposite ones
  int64_t image_ = 0, start_ = 0;
};

// Copies the middle of images that are stored as `Images` has them to `out`, with their columns in the usual order.
template <class T>
void merge_and_crop(const Lifting& problem, const T* images, const Volume& cropped, T* out) {
  const Volume& in = problem.in;
  const int rows = cropped.height, columns = cropped.width, margin = (in.width - columns) / 2;
  const int top = (in.height - rows) / 2, front = (in.depth - cropped.depth) / 2;
  parallel(cropped.planes(), [&](Tasks& tasks) {
    for (int64_t plane; tasks.take(plane);) {
      const Planes<const T> source =
          channel_of(images, in, plane / cropped.depth).deeper(front + plane % cropped.depth);
      for (int y = 0; y < rows; ++y) {
        const T* row = source.at(0, top + y);
        T* __restrict to = out + (plane * rows + y) * columns;
        if (problem.stride == 1) {
          std::copy_n(row + margin, columns, to);
          continue;
        }
        const auto pixel = [&](int x) { return row + x % 2 * (in.width / 2) + x / 2; };
        const T *first = pixel(margin), *second = pixel(margin + 1);
        for (int x = 0; x < columns / 2; ++x) to[2 * x] = first[x], to[2 * x + 1] = second[x];
      }
    }
  });
}

}  // namespace

template <class T>
void lift(const Lifting& problem, const T* images, const T* table, const T* bias, bool relu, T* out) {
  const Folding folding(problem);
  const Images<T> pixels(problem, images);
  const std::vector<T> folded = folding.fold(table);
  std::vector<T> biases(folding.filters);
  for (int m = 0; bias && m < folding.filters; ++m) biases[m] = bias[m / (problem.out.orientations / 2)];

  parallel(Chunk<T>::count(problem), [&](Tasks& tasks) {
    Chunk<T> chunk(problem, folding, kFilters);
    for (int64_t task; tasks.take(task);) {
      chunk.load(pixels, task);
      for (int first = 0; first < folding.filters; first += kFilters) {
        const int count = std::min(kFilters, folding.filters - first);
        T* to[2][kFilters];
        for (int part = 0; part < 2; ++part) {
          chunk.locate(out, first, count, part, to[part]);
          combine<T>(&folded[folding.at(part, first)], part ? nullptr : &biases[first], count, chunk.pair_rows(part),
                     chunk.length, chunk.staged(part), chunk.kPitch, {to[part], count});
        }
        for (int m = 0; m < count; ++m)
          butterfly<T>(chunk.staged(0, m), chunk.staged(1, m), chunk.length, to[0][m], to[1][m],
                       relu ? 0 : -kInfinity<T>);
      }
    }
  });
}

// A task is a band of rows, or of a volume's slices. Bands overlap only their neighbours in the image, so the even ones
// go first, then the odd.
template <class T>
void lift_transposed(const Lifting& problem, const T* u, const T* table, const Volume& cropped, T* out) {
  const Folding folding(problem);
  const std::vector<T> folded = folding.fold(table);
  std::vector<T> weights(folded.size());  // [even or odd, input channel, pair of opposite taps, filter]
  for (int part = 0; part < 2; ++part)
    for (int m = 0; m < folding.filters; ++m)
      for (int k = 0; k < folding.depth; ++k)
        weights[folding.at(part, 0) + int64_t{k} * folding.filters + m] = folded[folding.at(part, m) + k];

  constexpr int kBandChunks = 6;
  const Volume& grid = problem.out;
  const bool by_slices = problem.in.depth > 1;
  const int64_t unit = by_slices ? grid.plane() : grid.width;
  const int64_t thinnest = ceil_div(by_slices ? problem.depth : problem.height, problem.stride);
  const int64_t band = unit * std::max(thinnest, kBandChunks * kChunk / unit);  // points
  const int bands = ceil_div(grid.grid(), band);
  const Scratch<T> images(problem.in.size());
  for (int parity = 0; parity < 2; ++parity) {
    const int per_image = (bands + 1 - parity) / 2;
    parallel(grid.batch * per_image, [&](Tasks& tasks) {
      Chunk<T> chunk(problem, folding, folding.filters);
      std::vector<const T*> from(2 * folding.filters);
      for (int64_t task; tasks.take(task);) {
        const int64_t begin = (task % per_image * 2 + parity) * band, end = std::min(begin + band, grid.grid());
        for (int64_t start = begin; start < end; start += kChunk) {
          chunk.move_to(task / per_image, start, end);
          for (int part = 0; part < 2; ++part) chunk.locate(u, 0, folding.filters, part, &from[part * folding.filters]);
          for (int m = 0; m < folding.filters; ++m)
            butterfly<T>(from[m], from[folding.filters + m], chunk.length, chunk.staged(0, m), chunk.staged(1, m));
          for (const T*& row : from) row += chunk.length;  // for the products to prefetch
          for (int part = 0; part < 2; ++part)
            combine<T>(&weights[folding.at(part, 0)], nullptr, folding.depth, chunk.staged_rows(part), chunk.length,
                       chunk.pairs(part), chunk.kPitch, {&from[part * folding.filters], folding.filters});
          chunk.add_to(images.data());
        }
      }
    });
  }
  merge_and_crop<T>(problem, images.data(), cropped, out);
}

template <class T>
void lift_table_gradient(const Lifting& problem, const T* grad, const T* images, T* grad_table) {
  const Folding folding(problem);
  const Images<T> pixels(problem, images);
  const int64_t chunks = Chunk<T>::count(problem), tasks_in_all = std::min(chunks, kMostParts);
  std::vector<T> parts(tasks_in_all * folding.size()), folded(folding.size());
  parallel(tasks_in_all, [&](Tasks& tasks) {
    Chunk<T> chunk(problem, folding, kFilters);
    for (int64_t task; tasks.take(task);) {
      for (int64_t index = task * chunks / tasks_in_all; index < (task + 1) * chunks / tasks_in_all; ++index) {
        chunk.load(pixels, index);
        for (int first = 0; first < folding.filters; first += kFilters) {
          const int count = std::min(kFilters, folding.filters - first);
          const int next = std::min(kFilters, folding.filters - first - count);
          const T* from[2][2 * kFilters];
          for (int part = 0; part < 2; ++part) chunk.locate(grad, first, count + next, part, from[part]);
          for (int m = 0; m < count; ++m) {
            butterfly<T>(from[0][m], from[1][m], chunk.length, chunk.staged(0, m), chunk.staged(1, m));
            for (int part = 0; part < 2; ++part) std::fill_n(chunk.staged(part, m) + chunk.length, kLanes<T>, T{});
          }
          for (int part = 0; part < 2; ++part)
            inner_products<T>(chunk.staged(part), chunk.kPitch, count, chunk.pair_rows(part), chunk.length,
                              &parts[task * folding.size() + folding.at(part, first)], false,
                              {from[part] + count, next});
        }
      }
    }
  });
  sum_parts(parts.data(), tasks_in_all, folding.size(), folded.data());
  folding.each([&](int64_t entry, int64_t even, int64_t odd, int sign) {
    grad_table[entry] = (folded[even] + sign * folded[odd]) / 2;
  });
}

template void lift(const Lifting&, const float*, const float*, const float*, bool, float*);
template void lift(const Lifting&, const double*, const double*, const double*, bool, double*);
template void lift_transposed(const Lifting&, const float*, const float*, const Volume&, float*);
template void lift_transposed(const Lifting&, const double*, const double*, const Volume&, double*);
template void lift_table_gradient(const Lifting&, const float*, const float*, float*);
template void lift_table_gradient(const Lifting&, const double*, const double*, double*);

}  // namespace pdegcnn::cpu
