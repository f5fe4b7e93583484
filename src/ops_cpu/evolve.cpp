// Convection, dilation and erosion of one tile of one channel, while it is in cache.
//
// A task is a (tile, image, channel), and a tile has the whole depth. Each stage writes straight into the padded tile
// of the next, and covers the next one's reach beyond the tile, so the features are read once and written once.
#include "dilate.h"
#include "shift.h"

namespace pdegcnn::cpu {
namespace {

// Two padded tiles of 8 orientations then fit in a 512 KiB cache. With a 5×5 stencil, the dilation covers whole blocks.
constexpr int kTileRows = 28, kTileColumns = 196;

// Writes sign · u to `out`, and says whether it holds a NaN.
template <class T>
bool copy_signed(Planes<const T> u, const Volume& volume, const Rect& rect, T sign, Planes<T> out) {
  int nans = 0;
  for (int plane = 0; plane < volume.orientations * volume.depth; ++plane) {
    const int o = plane / volume.depth, z = plane % volume.depth;
    for (int y = 0; y < rect.rows; ++y) {
      const T* from = u.deeper(z).at(o, rect.y + y, rect.x);
      T* to = out.deeper(z).at(o, y);
      for (int x = 0; x < rect.columns; ++x) {
        to[x] = sign * from[x];
        nans |= from[x] != from[x];
      }
    }
  }
  return nans;
}

template <class T, class Index>
void evolve_tiles(const Evolution<T>& problem, const T* u, T* out, Winners winners) {
  using Output = DilationOutput<T, Index>;
  using Winner = std::remove_pointer_t<decltype(Output{}.winners.origin)>;
  const Volume& volume = problem.volume;
  const Rect image = image_of(volume);
  const int reach_y = problem.stencil.height / 2, reach_x = problem.stencil.width / 2;

  // Tiles would record the winners in their overlap twice, and a small image is not worth an overlap.
  const bool whole = !std::is_void_v<Index> || volume.plane() <= kTileRows * kTileColumns;
  const Tiling tiles(image, whole ? image.rows : kTileRows, whole ? image.columns : kTileColumns);
  const Rect largest = Rect{0, 0, tiles.rows(), tiles.columns()}.grown(whole ? 0 : reach_y, whole ? 0 : reach_x);
  const PaddedLayout<T> layout(problem.stencil, volume, largest.rows, largest.columns);
  const SortedTaps<T> dilation_taps(problem.dilation, volume.channels, layout);
  const SortedTaps<T> erosion_taps(problem.erosion, volume.channels, layout);

  const int64_t channels = volume.batch * volume.channels;
  parallel(tiles.count() * channels, [&](Tasks& tasks) {
    Shifter<T> shifter(problem.shift, volume, largest.rows + 2 * reach_y, largest.columns + 2 * reach_x);
    Dilator<T> dilator(layout, dilation_taps, problem.dilation), eroder(layout, erosion_taps, problem.erosion);
    int64_t next;
    for (bool more = tasks.take(next); more;) {
      const int64_t task = next, index = task % channels, channel = index % volume.channels;
      const Rect eroded = tiles[task / channels];
      const Rect dilated = problem.erosion ? eroded.grown(reach_y, reach_x).within(image) : eroded;
      const Rect shifted = problem.dilation ? dilated.grown(reach_y, reach_x).within(image) : dilated;

      const Planes<T> after_erosion = channel_of(out, volume, index).from(0, eroded.y, eroded.x);
      const Planes<T> after_dilation = problem.erosion ? eroder.input(eroded, dilated) : after_erosion;
      const Planes<T> after_shift = problem.dilation ? dilator.input(dilated, shifted) : after_dilation;

      const T into_erosion = problem.erosion ? -1 : 1, first_sign = problem.dilation ? 1 : into_erosion;
      const Planes<const T> source = channel_of(u, volume, index);
      bool has_nan = problem.shift.weights ? shifter.forward(channel, source, shifted, first_sign, after_shift)
                                           : copy_signed(source, volume, shifted, first_sign, after_shift);
      const auto record = [&](void* all) { return channel_of(static_cast<Winner*>(all), volume, index); };
      if (problem.dilation) {
        has_nan |= dilation_taps.irregular(channel);
        dilator.run(channel, has_nan, Output{after_dilation, into_erosion, record(winners.dilation), after_erosion});
      }
      if (!(more = tasks.take(next))) next = task;  // early, for the erosion to prefetch
      if (problem.erosion) {
        const Rect next_tile = tiles[next / channels].moved(-reach_y, -reach_x).within(image);
        const Planes<const T> next_source = channel_of(u, volume, next % channels).from(0, next_tile.y, next_tile.x);
        has_nan |= erosion_taps.irregular(channel);
        eroder.run(channel, has_nan, Output{after_erosion, -1, record(winners.erosion), next_source});
      }
    }
  });
}

}  // namespace

template <class T>
void evolve(const Evolution<T>& problem, const T* u, T* out, Winners winners) {
  if (!winners.dilation && !winners.erosion) return evolve_tiles<T, void>(problem, u, out, winners);
  if (problem.stencil.fits_byte()) return evolve_tiles<T, uint8_t>(problem, u, out, winners);
  evolve_tiles<T, int32_t>(problem, u, out, winners);
}

template void evolve(const Evolution<float>&, const float*, float*, Winners);
template void evolve(const Evolution<double>&, const double*, double*, Winners);

}  // namespace pdegcnn::cpu
