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

// The mix, the skip and the ReLU of a block, for one thread.
template <class T>
class Mixer {
 public:
  Mixer(const Block<T>& block, const T* u, T* out)
      : block_(block),
        volume_(block.pde.volume),
        affine_(block.weight, block.bias, volume_.channels, block.outputs, block.relu),
        u_(u),
        out_(out) {}

  // Finishes `rect` of a plane from the PDE's result there, whose rows have no gaps and can be read a step past their
  // end. Each run of points prefetches the next.
  void mix(Runs<const T> solved, int64_t image, Plane plane, const Rect& rect) {
    constexpr int kLongest = 512, kStep = Affine<T>::kStep;
    const int rows = rect.columns == volume_.width ? std::max(1, kLongest / rect.columns) : 1;
    const int64_t channel = volume_.channel();
    int64_t at = plane.o * volume_.grid() + plane.z * volume_.plane() + int64_t{rect.y} * volume_.width + rect.x;
    for (int y = 0; y < rect.rows; y += rows, at += rows * volume_.width, solved.first += rows * rect.columns) {
      const Runs<const T> skip{block_.skip ? u_ + image * volume_.channels * channel + at : nullptr, channel};
      const Runs<T> to{out_ + image * block_.outputs * channel + at, channel};
      const int length = std::min(rows, rect.rows - y) * rect.columns;
      if (length < kStep) {
        affine_.apply_partly(solved, skip, to, length);
        continue;
      }
      const int64_t next = y + rows < rect.rows ? rows * volume_.width : volume_.plane() - y * volume_.width;
      prefetcher_.restart(length, affine_.prefetches(length));
      if (searches(block_.pde)) prefetcher_.add(solved.first + length, solved.step, volume_.channels);
      prefetcher_.add(skip.from(next).first, channel, block_.outputs);
      prefetcher_.add(to.first + next, channel, block_.outputs);
      PDEGCNN_FOR_BLOCKS (x, length, kStep) affine_.apply(solved.from(x), skip.from(x), to.from(x), prefetcher_);
    }
  }

 private:
  const Block<T>& block_;
  const Volume& volume_;
  const Affine<T> affine_;
  const T* u_;
  T* out_;
  Prefetcher<T> prefetcher_;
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
    const Scratch<T> shifted(volume.channels * step + Affine<T>::kStep, Uncleared{});
    Mixer<T> mixer(block, u, out);
    for (int64_t task; tasks.take(task);) {
      const int64_t image = task / bands.count();
      const Rect rect = bands[task % bands.count()];
      for (int number = 0; number < volume.orientations * volume.depth; ++number) {
        const Plane plane{number / volume.depth, number % volume.depth};
        for (int c = 0; c < volume.channels; ++c)
          shifter.forward(c, plane, channel_of(u, volume, image * volume.channels + c), rect,
                          {shifted.data() + c * step, rect.columns, 0});
        mixer.mix({shifted.data(), step}, image, plane, rect);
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
    const Scratch<T> solved(volume.channels * step + Affine<T>::kStep, Uncleared{});
    Mixer<T> mixer(block, u, out);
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
        mixer.mix({solved.data() + number * slice, step}, image, {number / volume.depth, number % volume.depth}, rect);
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
