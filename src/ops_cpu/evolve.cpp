// Convection, dilation and erosion of features. A task is a (tile, image, channel).
#include "evolver.h"

namespace pdegcnn::cpu {
namespace {

template <class T, class Index>
void evolve_tiles(const Evolution<T>& problem, const T* u, T* out, Winners winners) {
  using Winner = std::remove_pointer_t<decltype(DilationOutput<T, Index>{}.winners.origin)>;
  const Volume& volume = problem.volume;
  const Rect image = image_of(volume);

  // Tiles would record the winners in their overlap twice, and a shift alone keeps nothing in cache.
  const bool whole = !std::is_void_v<Index> || !searches(problem);
  const Tiling tiles = whole ? Tiling(image, image.rows, image.columns) : search_tiles<T>(image);
  const EvolutionPlan<T> plan(problem, tiles.rows(), tiles.columns());

  const int64_t channels = volume.batch * volume.channels;
  parallel(tiles.count() * channels, [&](Tasks& tasks) {
    Evolver<T, Index> evolver(plan);
    const auto corner = [&](auto* features, int64_t task) {
      const Rect tile = tiles[task / channels];
      return channel_of(features, volume, task % channels).from(0, tile.y, tile.x);
    };
    int64_t next;
    for (bool more = tasks.take(next); more;) {
      const int64_t task = next, index = task % channels;
      if (!(more = tasks.take(next))) next = task;  // early, for the erosion to prefetch
      const auto record = [&](void* all) { return channel_of(static_cast<Winner*>(all), volume, index); };
      evolver.run(index % volume.channels, channel_of(u, volume, index), tiles[task / channels], corner(out, task),
                  corner(u, next), record(winners.dilation), record(winners.erosion));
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
