// A whole PDE block in inference: the PDE, the mix, the skip and the ReLU meet a tile while it is in cache.
//
// A task is one tile of one image, with all its channels and its whole depth. A search needs all of a tile's planes at
// once. A shift alone needs no margin, so it takes whole rows, and is mixed after each plane.
#include "affine.h"
#include "channels.h"
#include "evolver.h"

namespace pdegcnn::cpu {
namespace {

constexpr int64_t kFewestTasks = 8;
constexpr int64_t kBandBytes = 128 << 10, kMostTileBytes = 12 << 20;  // for the second-level cache, and for the third

// One image of a block.
template <class T>
class Image {
 public:
  Image(const Block<T>& block, const T* u, T* out, int64_t index)
      : block_(block),
        volume_(block.pde.volume),
        u_(u + index * volume_.channels * volume_.channel()),
        out_(out + index * block.outputs * volume_.channel()),
        ahead_(block.outputs * (block.skip ? 2 : 1) + volume_.channels) {}

  Planes<const T> input(int channel) const { return channel_of(u_, volume_, channel); }

  // Finishes `rect` of a plane from the PDE's result there, whose rows have no gaps. Each run of points prefetches the
  // next.
  void mix(Runs<const T> solved, Plane plane, const Rect& rect) {
    constexpr int kLongest = 512;
    const Affine<T> affine{block_.weight, block_.bias, int(volume_.channels), block_.outputs, block_.relu};
    const int rows = rect.columns == volume_.width ? std::max(1, kLongest / rect.columns) : 1;
    int64_t at = plane.o * volume_.grid() + plane.z * volume_.plane() + int64_t{rect.y} * volume_.width + rect.x;
    for (int y = 0; y < rect.rows; y += rows, at += rows * volume_.width, solved.first += rows * rect.columns) {
      const Runs<const T> skip{block_.skip ? u_ + at : nullptr, volume_.channel()};
      const Runs<T> to{out_ + at, volume_.channel()};
      const int64_t next = y + rows < rect.rows ? rows * volume_.width : volume_.plane() - y * volume_.width;
      int count = 0;
      for (int m = 0; m < affine.outputs; ++m) {
        ahead_[count++] = to[m] + next;
        if (block_.skip) ahead_[count++] = skip[m] + next;
      }
      for (int k = 0; searches(block_.pde) && k < affine.inputs; ++k) ahead_[count++] = solved[k] + rows * rect.columns;
      affine.apply(solved, skip, to, std::min(rows, rect.rows - y) * rect.columns, {ahead_.data(), count});
    }
  }

 private:
  const Block<T>& block_;
  const Volume& volume_;
  const T* u_;
  T* out_;
  std::vector<const T*> ahead_;
};

// From one channel of that many points to the next.
template <class T>
ptrdiff_t step_for(int64_t points) {
  return apart<T>(ceil_div<int64_t>(points, kLanes<T>) * kLanes<T>);
}

template <class T>
void shift_bands(const Block<T>& block, const Tiling& bands, const T* u, T* out) {
  const Volume& volume = block.pde.volume;
  const Shifter<T> shifter(block.pde.shift, volume);
  const ptrdiff_t step = step_for<T>(int64_t{bands.rows()} * bands.columns());
  parallel(volume.batch * bands.count(), [&](Tasks& tasks) {
    const Scratch<T> shifted(volume.channels * step, Uncleared{});
    for (int64_t task; tasks.take(task);) {
      Image<T> image(block, u, out, task / bands.count());
      const Rect rect = bands[task % bands.count()];
      for (int number = 0; number < volume.orientations * volume.depth; ++number) {
        const Plane plane{number / volume.depth, number % volume.depth};
        for (int c = 0; c < volume.channels; ++c)
          shifter.forward(c, plane, image.input(c), rect, {shifted.data() + c * step, rect.columns, 0});
        image.mix({shifted.data(), step}, plane, rect);
      }
    }
  });
}

template <class T>
void evolve_tiles(const Block<T>& block, const Tiling& tiles, const T* u, T* out) {
  const Volume& volume = block.pde.volume;
  const EvolutionPlan<T> plan(block.pde, tiles.rows(), tiles.columns());
  const int planes = volume.orientations * volume.depth;
  const ptrdiff_t step = step_for<T>(int64_t{planes} * tiles.rows() * tiles.columns());
  parallel(volume.batch * tiles.count(), [&](Tasks& tasks) {
    Evolver<T, void> evolver(plan);
    const Scratch<T> solved(volume.channels * step, Uncleared{});
    for (int64_t task; tasks.take(task);) {
      Image<T> image(block, u, out, task / tiles.count());
      const Rect rect = tiles[task % tiles.count()];
      const ptrdiff_t slice = rect.rows * rect.columns;
      for (int c = 0; c < volume.channels; ++c) {
        const Planes<const T> next = image.input(std::min<int>(c + 1, volume.channels - 1));
        evolver.run(c, image.input(c), rect, {solved.data() + c * step, rect.columns, volume.depth * slice, slice},
                    next.from(0, rect.y, rect.x));
      }
      for (int number = 0; number < planes; ++number)
        image.mix({solved.data() + number * slice, step}, {number / volume.depth, number % volume.depth}, rect);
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
  const int64_t point_bytes = volume.channels * sizeof(T);
  const int band = std::clamp<int64_t>(kBandBytes / (point_bytes * volume.width), kRows, 4 * kRows);
  const Tiling tiles =
      searches(block.pde) ? search_tiles<T>(image_of(volume)) : Tiling(image_of(volume), band, volume.width);
  if (volume.batch * tiles.count() < kFewestTasks) return evolve_whole(block, u, out);
  if (!searches(block.pde)) return shift_bands(block, tiles, u, out);
  const int64_t tile_bytes = point_bytes * volume.orientations * volume.depth * tiles.rows() * tiles.columns();
  tile_bytes > kMostTileBytes ? evolve_whole(block, u, out) : evolve_tiles(block, tiles, u, out);
}

template void apply_block(const Block<float>&, const float*, float*);
template void apply_block(const Block<double>&, const double*, double*);

}  // namespace pdegcnn::cpu
