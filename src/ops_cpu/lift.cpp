// The lift, at half the multiplications of a convolution.
//
// The filter at orientation o + O/2 is that at o with its taps reversed. Split a filter into an even and an odd part:
// each meets only the sums, or only the differences, of opposite pixels. The two orientations are then even ± odd.
#include <vector>

#include "kernels.h"
#include "products.h"

namespace pdegcnn::cpu {
namespace {

constexpr int kChunk = 384;  // points of an output plane
constexpr int kFilters = 6;  // at once, which is a block of the products
constexpr int64_t kMostParts = 32;

// A table as [even or odd, filter, input channel, pair of opposite taps]. The centre is a pair with itself.
struct Folding {
  int filters, taps, pairs, depth;

  explicit Folding(const Lifting& problem)
      : filters(problem.out.channels * problem.out.orientations / 2),
        taps(problem.stencil.taps()),
        pairs(taps / 2 + 1),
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
};

// The sums and differences of opposite pixels, for a run of points of one image.
template <class T>
class Chunk {
 public:
  static constexpr int kPitch = kChunk + 64 / sizeof(T);
  static int64_t count(const Lifting& problem) { return problem.out.batch * per_image(problem); }

  Chunk(const Lifting& problem, const Folding& folding)
      : problem_(problem), folding_(folding), pairs_(2 * folding.depth * kPitch), staged_(2 * kFilters * kPitch) {
    for (int k = 0; k < 2 * folding.depth; ++k) offsets_.push_back(ptrdiff_t{k} * kPitch);
  }

  void load(const T* images, int64_t index) {
    const Lifting& p = problem_;
    image_ = index / per_image(p);
    start_ = index % per_image(p) * kChunk;
    length = std::min<int64_t>(kChunk, p.out.plane() - start_);
    for (int k = 0; k < folding_.depth; ++k) {
      const Planes<const T> plane = channel_of(images, p.in, image_ * p.in.channels + k / folding_.pairs);
      const int dy = p.stencil.row(k % folding_.pairs), dx = p.stencil.column(k % folding_.pairs);
      T *sums = pairs_.data() + offsets_[k], *differences = pairs_.data() + offsets_[folding_.depth + k];
      for (int done = 0, y = start_ / p.out.width, x = start_ % p.out.width; done < length; ++y, x = 0) {
        const int run = std::min(length - done, p.out.width - x);
        butterfly(plane.at(0, y + dy, x + dx), plane.at(0, y + p.stencil.height - 1 - dy, x + p.stencil.width - 1 - dx),
                  run, sums + done, differences + done);
        done += run;
      }
    }
  }

  // The chunk in the output planes of `count` filters from `first`: at their own orientation, or at the opposite one.
  template <class Out>
  void locate(Out* out, int first, int count, bool opposite, Out** rows) const {
    const Volume& volume = problem_.out;
    const int half = volume.orientations / 2;
    for (int m = first; m < first + count; ++m)
      *rows++ = channel_of(out, volume, image_ * volume.channels + m / half).at(m % half + opposite * half) + start_;
  }

  // Neither result is less than `least`.
  static void butterfly(const T* a, const T* b, int count, T* sums, T* differences, T least = -kInfinity<T>) {
    with_lanes<T>(count, [&](auto lanes) {
      PDEGCNN_FOR_BLOCKS (i, count, lanes) {
        const auto left = cpu::load<Vec<T, lanes>>(a + i), right = cpu::load<Vec<T, lanes>>(b + i);
        store(sums + i, maximum(broadcast<Vec<T, lanes>>(least), left + right));
        store(differences + i, maximum(broadcast<Vec<T, lanes>>(least), left - right));
      }
    });
  }

  Rows<T> rows(int part) const { return {pairs_.data(), &offsets_[part * folding_.depth], folding_.depth}; }
  T* staged(int part, int m = 0) const { return staged_.data() + (part * kFilters + m) * kPitch; }

  int length = 0;

 private:
  static int64_t per_image(const Lifting& problem) { return ceil_div<int64_t>(problem.out.plane(), kChunk); }

  const Lifting problem_;
  const Folding folding_;
  Scratch<T> pairs_, staged_;
  std::vector<ptrdiff_t> offsets_;
  int64_t image_ = 0, start_ = 0;
};

}  // namespace

template <class T>
void lift(const Lifting& problem, const T* images, const T* table, const T* bias, bool relu, T* out) {
  const Folding folding(problem);
  std::vector<T> folded(folding.size()), biases(folding.filters);
  folding.each([&](int64_t entry, int64_t even, int64_t odd, int sign) {
    folded[even] += table[entry] / 2;
    folded[odd] += sign * table[entry] / 2;
  });
  for (int m = 0; bias && m < folding.filters; ++m) biases[m] = bias[m / (problem.out.orientations / 2)];

  parallel(Chunk<T>::count(problem), [&](Tasks& tasks) {
    Chunk<T> chunk(problem, folding);
    for (int64_t task; tasks.take(task);) {
      chunk.load(images, task);
      for (int first = 0; first < folding.filters; first += kFilters) {
        const int count = std::min(kFilters, folding.filters - first);
        T* to[2][kFilters];
        for (int part = 0; part < 2; ++part) {
          chunk.locate(out, first, count, part, to[part]);
          combine<T>(&folded[folding.at(part, first)], part ? nullptr : &biases[first], count, chunk.rows(part),
                     chunk.length, chunk.staged(part), chunk.kPitch, {to[part], count});
        }
        for (int m = 0; m < count; ++m)
          chunk.butterfly(chunk.staged(0, m), chunk.staged(1, m), chunk.length, to[0][m], to[1][m],
                          relu ? 0 : -kInfinity<T>);
      }
    }
  });
}

template <class T>
void lift_table_gradient(const Lifting& problem, const T* grad, const T* images, T* grad_table) {
  const Folding folding(problem);
  const int64_t chunks = Chunk<T>::count(problem), tasks_in_all = std::min(chunks, kMostParts);
  std::vector<T> parts(tasks_in_all * folding.size()), folded(folding.size());
  parallel(tasks_in_all, [&](Tasks& tasks) {
    Chunk<T> chunk(problem, folding);
    for (int64_t task; tasks.take(task);) {
      for (int64_t index = task * chunks / tasks_in_all; index < (task + 1) * chunks / tasks_in_all; ++index) {
        chunk.load(images, index);
        for (int first = 0; first < folding.filters; first += kFilters) {
          const int count = std::min(kFilters, folding.filters - first);
          const int next = std::min(kFilters, folding.filters - first - count);
          const T* from[2][2 * kFilters];
          for (int part = 0; part < 2; ++part) chunk.locate(grad, first, count + next, part, from[part]);
          for (int m = 0; m < count; ++m) {
            chunk.butterfly(from[0][m], from[1][m], chunk.length, chunk.staged(0, m), chunk.staged(1, m));
            for (int part = 0; part < 2; ++part) std::fill_n(chunk.staged(part, m) + chunk.length, kLanes<T>, T{});
          }
          for (int part = 0; part < 2; ++part)
            inner_products<T>(chunk.staged(part), chunk.kPitch, count, chunk.rows(part), chunk.length,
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
template void lift_table_gradient(const Lifting&, const float*, const float*, float*);
template void lift_table_gradient(const Lifting&, const double*, const double*, double*);

}  // namespace pdegcnn::cpu
