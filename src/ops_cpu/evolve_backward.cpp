// The gradients of evolve.cpp.
//
// Backward through a maximum is a scatter: each point hands its gradient to the point that won, and to that tap's cost.
// A task owns one channel of a few images, so it needs no atomics, and the intermediate gradients stay in cache.
#include "kernels.h"
#include "padded.h"
#include "shift.h"

namespace pdegcnn::cpu {
namespace {

// A task takes about this many points of each orientation: enough to pay for its own table gradients, and few enough
// to add up in T.
constexpr int64_t kPointsPerTask = 8192;

// Neighbours mostly share a winner. Adding to one sum would make each wait for the one before.
constexpr int kCopies = 4;

template <class T, class Index>
class Scatterer {
 public:
  Scatterer(const PaddedLayout<T>& layout, const Volume& volume, bool used)
      : layout_(layout),
        volume_(volume),
        slots_(sizeof(Index) == 1 ? 256 : layout.stencil.taps()),
        offsets_(layout.offsets(slots_)),
        tile_(used ? layout.size() : 0),
        sums_(volume.orientations * slots_ * kCopies) {}

  // Returns the gradient of the stage's input. That of its costs, times `sign`, is added to `grad_costs` by the time
  // that the `last` image of a task has run. It prefetches `upcoming`, a channel that is used next.
  Planes<const T> run(Planes<const T> grad, Planes<const Index> winners, T sign, T* grad_costs, bool last,
                      const T* upcoming) {
    tile_.fill(0);
    const Planes<T> tile = layout_.planes(tile_.data());
    const int taps = layout_.stencil.taps(), band = ceil_div<int64_t>(kPointsPerTask, volume_.width);
    for (int o = 0; o < volume_.orientations; ++o) {
      T* sums = sums_.data() + o * slots_ * kCopies;
      const auto collect = [&] {
        for (int tap = 0; tap < taps; ++tap) {
          grad_costs[o * taps + tap] += sign * sum_lanes(load<Vec<T, kCopies>>(sums + tap * kCopies));
          store(sums + tap * kCopies, Vec<T, kCopies>{});
        }
      };
      int64_t points = 0;
      for (int z = 0; z < volume_.depth; ++z) {
        for (int top = 0; top < volume_.height; top += band) {
          const int rows = std::min(band, volume_.height - top);
          scatter(grad.deeper(z).from(o, top), winners.deeper(z).at(o, top), &offsets_[o * slots_], rows,
                  tile.deeper(z).from(0, top), sums,
                  upcoming + o * volume_.grid() + z * volume_.plane() + top * volume_.width);
          if ((points += rows * volume_.width) >= kPointsPerTask) collect(), points = 0;
        }
      }
      if (last && points) collect();  // only small images share a task, and this would cost each as much as scattering
    }
    return tile;
  }

 private:
  __attribute__((noinline)) void scatter(Planes<const T> grad, const Index* winners, const ptrdiff_t* offsets, int rows,
                                         Planes<T> tile, T* sums, const T* upcoming) {
    const ptrdiff_t width = volume_.width;
    const uint32_t last = slots_ - 1;
    for (int y = 0; y < rows; ++y, upcoming += width) {
      const T *from = grad.at(0, y), *end = from + width;
      T* to = tile.at(0, y);
      const auto visit = [&](int i) {
        // Every slot leads into the padded tile, so no index that a caller passes can write outside it.
        const size_t tap = sizeof(Index) == 1 ? winners[i] : std::min<uint32_t>(winners[i], last);
        const T g = from[i];
        to[offsets[tap] + i] += g;
        sums[tap * kCopies + i] += g;
      };
      for (; end - from >= kCopies; from += kCopies, to += kCopies, winners += kCopies) {
        prefetch(upcoming + width, from - end);
        PDEGCNN_UNROLL
        for (int i = 0; i < kCopies; ++i) visit(i);
      }
      for (int i = 0; i < end - from; ++i) visit(i);
      winners += end - from;
    }
  }

  const PaddedLayout<T>& layout_;
  const Volume volume_;
  const int slots_;
  const std::vector<ptrdiff_t> offsets_;
  Scratch<T> tile_, sums_;
};

// One table's gradient from each group of images.
template <class T>
struct Parts {
  int64_t groups, channels, size;
  std::vector<T> values;

  Parts(int64_t groups, int64_t channels, int64_t size)
      : groups(groups), channels(channels), size(size), values(groups * channels * size) {}
  T* of(int64_t task) { return values.data() + task * size; }
  void sum_into(T* out) const { sum_parts(values.data(), groups, channels * size, out); }
};

template <class T, class Index>
void backward(const Evolution<T>& problem, const T* grad, const T* u, Winners winners, const T* addend, T* grad_u,
              TableGradients<T> tables) {
  const Volume& volume = problem.volume;
  const PaddedLayout<T> layout(problem.stencil, volume, volume.height, volume.width);
  const int64_t images = ceil_div(kPointsPerTask, volume.grid()), groups = ceil_div(volume.batch, images);
  const int64_t costs = int64_t{volume.orientations} * problem.stencil.taps();
  Parts<T> weights(groups, volume.channels, problem.shift.weights ? 8 * volume.orientations : 0);
  Parts<T> dilation(groups, volume.channels, problem.dilation ? costs : 0);
  Parts<T> erosion(groups, volume.channels, problem.erosion ? costs : 0);

  parallel(groups * volume.channels, [&](Tasks& tasks) {
    const Shifter<T> shifter(problem.shift, volume);
    Scatterer<T, Index> dilator(layout, volume, problem.dilation), eroder(layout, volume, problem.erosion);
    for (int64_t task; tasks.take(task);) {
      const int64_t channel = task % volume.channels, first = task / volume.channels * images;
      for (int64_t image = first, end = std::min(first + images, volume.batch); image < end; ++image) {
        const bool last = image + 1 == end;
        const int64_t index = image * volume.channels + channel;
        const auto recorded = [&](void* all) { return channel_of(static_cast<const Index*>(all), volume, index); };
        const Planes<T> result = channel_of(grad_u, volume, index);
        const Planes<const T> source = channel_of(u, volume, index);
        Planes<const T> g = channel_of(grad, volume, index);
        if (problem.erosion) g = eroder.run(g, recorded(winners.erosion), 1, erosion.of(task), last, result.origin);
        const T* upcoming = u ? source.origin : result.origin;
        if (problem.dilation) g = dilator.run(g, recorded(winners.dilation), -1, dilation.of(task), last, upcoming);
        const T* extra = channel_of(addend, volume, index).origin;
        if (problem.shift.weights) {
          shifter.backward(channel, g, source.origin, extra, result.origin, weights.of(task));
        } else {
          copy_planes(volume, g, result, volume.height, volume.width);
          for (int64_t i = 0; extra && i < volume.channel(); ++i) result.origin[i] += extra[i];
        }
      }
    }
  });
  weights.sum_into(tables.weights);
  dilation.sum_into(tables.dilation);
  erosion.sum_into(tables.erosion);
}

}  // namespace

template <class T>
void evolve_backward(const Evolution<T>& problem, const T* grad, const T* u, Winners winners, const T* addend,
                     T* grad_u, TableGradients<T> tables) {
  if (problem.stencil.fits_byte()) return backward<T, uint8_t>(problem, grad, u, winners, addend, grad_u, tables);
  backward<T, int32_t>(problem, grad, u, winners, addend, grad_u, tables);
}

template void evolve_backward(const Evolution<float>&, const float*, const float*, Winners, const float*, float*,
                              TableGradients<float>);
template void evolve_backward(const Evolution<double>&, const double*, const double*, Winners, const double*, double*,
                              TableGradients<double>);

}  // namespace pdegcnn::cpu
