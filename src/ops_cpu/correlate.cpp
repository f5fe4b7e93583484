// Linear convolution with a table for each orientation: diffusion, the lift and the group convolution.
//
// A tile of every plane that one depth of a group reads is copied with its zero padding. Seen as one long row, each tap
// is then a fixed offset, and the convolution is a matrix product that also computes the few columns between two rows.
// Only the orientations inside the stencil are multiplied, which a dense 2D convolution over channels × orientations
// cannot do.
#include <vector>

#include "kernels.h"
#include "sliding.h"

namespace pdegcnn::cpu {
namespace {

constexpr int kTileColumns = 72;
constexpr int kTilePoints = 640;     // the gradient rows of a block stay in the first-level cache
constexpr int kChannelsAtOnce = 24;  // of the output, which is staged in scratch memory
constexpr int64_t kMostParts = 32;

template <class T>
class Tile {
 public:
  static Tiling tiling(const Correlation& problem) {
    const int pitch = std::min(problem.out.width, kTileColumns) + problem.stencil.width - 1;
    const int rows = ceil_div(kTilePoints, pitch);
    return Tiling(image_of(problem.out), problem.fan_out() == 1 ? round_up(rows, 4 * kSlide) : rows, kTileColumns);
  }

  Tile(const Correlation& problem, const Tiling& tiles)
      : pitch(tiles.columns() + problem.stencil.width - 1),
        span(round_up(tiles.rows() * pitch, kSlack<T>) + kLanes<T>),
        staged(std::min(kChannelsAtOnce, problem.fan_out()) * span),
        problem_(problem),
        terms_(problem.fan_in() * problem.stencil.taps()),
        stride_((tiles.rows() + problem.stencil.height - 1) * pitch),
        input_(problem.fan_in() * problem.in.orientations * problem.stencil.depth * stride_ + kSlack<T>) {
    const Stencil& stencil = problem.stencil;
    const int orientations = problem.in.orientations;
    for (int o = 0; o < orientations; ++o)
      for (int k = 0; k < problem.fan_in(); ++k)
        for (int tap = 0; tap < stencil.taps(); ++tap) {
          const int source = k * orientations + stencil.source(o, stencil.layer(tap), orientations);
          offsets_.push_back((source * stencil.depth + stencil.slice(tap)) * stride_ + stencil.row(tap) * pitch +
                             stencil.column(tap));
        }
  }

  // Loads what `rect` of the output reads in a `slice`, counted through the batch, then calls body(rows, length,
  // channels, position in the table, planes of the output) for each orientation and each few channels.
  template <class Out, class Body>
  void visit(const T* u, Out* out, int64_t slice, int group, const Rect& rect, Body&& body) {
    const Correlation& p = problem_;
    const int64_t image = slice / p.out.depth;
    const int z = slice % p.out.depth;
    const Planes<const T> planes = channel_of(u, p.in, image * p.in.channels + group * p.fan_in());
    const Rect read{rect.y - p.pad_y, rect.x - p.pad_x, rect.rows + p.stencil.height - 1,
                    rect.columns + p.stencil.width - 1};
    for (int plane = 0; plane < p.fan_in() * p.in.orientations * p.stencil.depth; ++plane) {
      const Plane source{plane / p.stencil.depth, z - p.pad_z + plane % p.stencil.depth};
      T* to = input_.data() + plane * stride_;
      if (p.in.has(source)) {
        copy_padded(planes.deeper(source.z).at(source.o), planes.pitch, image_of(p.in), read, to, pitch);
      } else {
        std::fill_n(to, stride_, T{});
      }
    }
    for (int o = 0; o < p.in.orientations; ++o) {
      for (int m = 0; m < p.fan_out(); m += kChannelsAtOnce) {
        const int64_t channel = group * p.fan_out() + m;
        Planes<Out> results =
            channel_of(out, p.out, image * p.out.channels + channel).deeper(z).from(o, rect.y, rect.x);
        results.stride = p.out.channel();
        body(Rows<T>{input_.data(), &offsets_[o * terms_], terms_}, (rect.rows - 1) * pitch + rect.columns,
             std::min(kChannelsAtOnce, p.fan_out() - m), (o * p.out.channels + channel) * terms_, results);
      }
    }
  }

  const int pitch, span;
  Scratch<T> staged;  // [channels at once, span], in rows of `pitch`

 private:
  const Correlation problem_;
  const int terms_;
  const ptrdiff_t stride_;
  Scratch<T> input_;
  std::vector<ptrdiff_t> offsets_;
};

}  // namespace

template <class T>
void correlate(const Correlation& problem, const T* u, const T* table, T* out) {
  const Tiling tiles = Tile<T>::tiling(problem);
  parallel(problem.in.batch * problem.out.depth * problem.groups * tiles.count(), [&](Tasks& tasks) {
    Tile<T> tile(problem, tiles);
    T* staged = tile.staged.data();
    for (int64_t task; tasks.take(task);) {
      const Rect rect = tiles[task % tiles.count()];
      const int64_t rest = task / tiles.count();
      tile.visit(u, out, rest / problem.groups, rest % problem.groups, rect,
                 [&](Rows<T> rows, int length, int channels, int64_t position, Planes<T> results) {
                   if (problem.fan_out() == 1 && can_slide<T>(rect))
                     return slide(problem.stencil, table + position, rows, tile.pitch, rect, results);
                   combine<T>(table + position, nullptr, channels, rows, length, staged, tile.span);
                   for (int m = 0; m < channels; ++m)
                     copy_rows(staged + m * tile.span, tile.pitch, results.at(m), results.pitch, rect.rows,
                               rect.columns);
                 });
    }
  });
}

template <class T>
void correlate_table_gradient(const Correlation& problem, const T* grad, const T* u, T* grad_table) {
  const Tiling tiles = Tile<T>::tiling(problem);
  const int64_t items = problem.in.batch * problem.out.depth * tiles.count(), count = std::min(items, kMostParts);
  std::vector<T> parts(count * problem.table_size());
  parallel(count * problem.groups, [&](Tasks& tasks) {
    Tile<T> tile(problem, tiles);
    T* staged = tile.staged.data();
    Scratch<T> lanes(problem.fan_out() == 1 ? problem.fan_in() * problem.stencil.taps() * kLanes<T> : 0);
    Rect written{};  // `staged` is zero everywhere else
    for (int64_t task; tasks.take(task);) {
      const int64_t part = task / problem.groups;
      for (int64_t item = part * items / count; item < (part + 1) * items / count; ++item) {
        const Rect rect = tiles[item % tiles.count()], size = rect.moved(-rect.y, -rect.x);
        if (!(size == written)) tile.staged.fill(0);
        written = size;
        tile.visit(u, grad, item / tiles.count(), task % problem.groups, rect,
                   [&](Rows<T> rows, int length, int channels, int64_t position, Planes<const T> grads) {
                     T* sums = &parts[part * problem.table_size() + position];
                     if (problem.fan_out() == 1 && can_slide<T>(rect))
                       return slide_gradient(problem.stencil, grads, rows, tile.pitch, rect, lanes.data(), sums);
                     for (int m = 0; m < channels; ++m)
                       copy_rows(grads.at(m), grads.pitch, staged + m * tile.span, tile.pitch, rect.rows, rect.columns);
                     inner_products(staged, tile.span, channels, rows, length, sums);
                   });
      }
    }
  });
  sum_parts(parts.data(), count, problem.table_size(), grad_table);
}

template void correlate(const Correlation&, const float*, const float*, float*);
template void correlate(const Correlation&, const double*, const double*, double*);
template void correlate_table_gradient(const Correlation&, const float*, const float*, float*);
template void correlate_table_gradient(const Correlation&, const double*, const double*, double*);

}  // namespace pdegcnn::cpu
