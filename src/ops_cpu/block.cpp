// A whole PDE block in inference: the PDE, the mix, the skip and the ReLU meet a tile while it is in cache.
//
// A task is one tile of one image, with all its channels and its whole depth, since a search needs all of a tile's
// planes at once. Convection alone is in convection_block.cpp.
#include "affine.h"
#include "channels.h"
#include "evolver.h"

namespace pdegcnn::cpu {
namespace {

constexpr int64_t kFewestTasks = 8;
constexpr int64_t kMostTileBytes = 12 << 20;  // for the third-level cache

// Finishes `rect` of a plane from the PDE's result there, whose rows have no gaps and can be read a step past their
// end.
template <class T>
void mix_plane(const Block<T>& block, const Affine<T>& affine, Runs<const T> solved, int64_t image, int plane,
               const Rect& rect, const T* u, T* out) {
  const Volume& volume = block.pde.volume;
  const int64_t channel = volume.channel(), at = plane * volume.plane() + int64_t{rect.y} * volume.width + rect.x;
  const Runs<const T> skip{block.skip ? u + image * volume.channels * channel + at : nullptr, channel};
  const Runs<T> to{out + image * block.outputs * channel + at, channel};
  if (rect.columns == volume.width) return affine.apply(solved, skip, to, rect.rows * rect.columns);
  for (ptrdiff_t y = 0; y < rect.rows; ++y) {
    const ptrdiff_t row = y * volume.width;
    affine.apply(solved.from(y * rect.columns), skip.from(row), to.from(row), rect.columns, volume.width);
  }
}

// From one channel of that many points to the next.
template <class T>
ptrdiff_t step_for(int64_t points) {
  return apart<T>(ceil_div<int64_t>(points, kLanes<T>) * kLanes<T>);
}

template <class T>
void evolve_tiles(const Block<T>& block, const Tiling& tiles, const T* u, T* out) {
  const Volume& volume = block.pde.volume;
  const EvolutionPlan<T> plan(block.pde, tiles.rows(), tiles.columns());
  const int planes = volume.orientations * volume.depth;
  const ptrdiff_t step = step_for<T>(int64_t{planes} * tiles.rows() * tiles.columns());
  const Affine<T> affine(block.weight, block.bias, volume.channels, block.outputs, block.relu);
  parallel(volume.batch * tiles.count(), [&](Tasks& tasks) {
    Evolver<T, void> evolver(plan);
    const Scratch<T> solved(volume.channels * step + Affine<T>::kStep, Uncleared{});
    for (int64_t task; tasks.take(task);) {
      const int64_t image = task / tiles.count();
      const auto input = [&](int channel) { return channel_of(u, volume, image * volume.channels + channel); };
      const Rect rect = tiles[task % tiles.count()];
      const ptrdiff_t slice = rect.rows * rect.columns;
      for (int c = 0; c < volume.channels; ++c) {
        const Planes<const T> next = input(std::min<int>(c + 1, volume.channels - 1));
        evolver.run(c, input(c), rect, {solved.data() + c * step, rect.columns, volume.depth * slice, slice},
                    next.from(0, rect.y, rect.x));
      }
      for (int number = 0; number < planes; ++number)
        mix_plane<T>(block, affine, {solved.data() + number * slice, step}, image, number, rect, u, out);
    }
  });
}

// The mix follows the whole PDE, in its memory if it can.
template <class T>
void evolve_whole(const Block<T>& block, const T* u, T* out) {
  const Volume& volume = block.pde.volume;
  const bool in_place = volume.channels == block.outputs;
  const Scratch<T> spare(in_place ? 0 : volume.size(), Uncleared{});
  T* solved = in_place ? out : spare.data();
  evolve(block.pde, u, solved, {});
  channel_affine<T>({solved, volume.batch, volume.channel(), int(volume.channels)}, {}, block.weight, block.bias,
                    block.outputs, {out, block.skip ? u : nullptr, block.relu});
}

}  // namespace

template <class T>
void apply_block(const Block<T>& block, const T* u, T* out) {
  const Volume& volume = block.pde.volume;
  if (block.pde.shift.weights && !searches(block.pde)) return convection_block(block, u, out);
  const Tiling tiles = search_tiles<T>(image_of(volume));
  if (volume.batch * tiles.count() < kFewestTasks) return evolve_whole(block, u, out);
  const int64_t point_bytes = volume.channels * sizeof(T);
  const int64_t tile_bytes = point_bytes * volume.orientations * volume.depth * tiles.rows() * tiles.columns();
  tile_bytes > kMostTileBytes ? evolve_whole(block, u, out) : evolve_tiles(block, tiles, u, out);
}

template void apply_block(const Block<float>&, const float*, float*);
template void apply_block(const Block<double>&, const double*, double*);

}  // namespace pdegcnn::cpu
