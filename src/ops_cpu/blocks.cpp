// Whole PDE blocks in inference: the PDE, the mix, the skip and the ReLU meet a tile while it is in cache.
//
// A task carries one tile of one image, with all its channels and its whole depth, through all the blocks. Each block
// covers the reach of those after it beyond the tile.
#include "affine.h"
#include "channels.h"
#include "evolver.h"

namespace pdegcnn::cpu {
namespace {

constexpr int64_t kTileBytes = 3 << 20, kFewestTasks = 8;

// Some channels on the same rectangle.
template <class T>
struct Stack {
  Planes<T> first;  // from the rectangle's corner
  ptrdiff_t step;   // to the next channel
  Rect rect;

  Planes<T> operator[](int channel) const {
    return {first.origin + channel * step, first.pitch, first.stride, first.slice};
  }
  Runs<T> runs(Plane plane, int y, int x) const {
    return {first.deeper(plane.z).at(plane.o, y - rect.y, x - rect.x), step};
  }
  operator Stack<const T>() const { return {first, step, rect}; }
};

template <class T>
Stack<T> stack_of(T* features, const Volume& volume, int64_t first_channel) {
  return {channel_of(features, volume, first_channel), volume.channel(), image_of(volume)};
}

// Memory for a stack on any rectangle up to `largest`.
template <class T>
class Tile {
 public:
  Tile(const Volume& volume, int channels, const Rect& largest)
      : volume_(volume), memory_(channels * on(largest, nullptr).step + channels * kSpare, Uncleared{}) {}

  Stack<T> on(const Rect& rect) const { return on(rect, memory_.data()); }

 private:
  static constexpr int kSpare = 64;  // a smaller rectangle may need `apart` to add to it

  Stack<T> on(const Rect& rect, T* memory) const {
    const ptrdiff_t slice = ptrdiff_t{rect.rows} * rect.columns, stride = volume_.depth * slice;
    const ptrdiff_t step = ceil_div<ptrdiff_t>(volume_.orientations * stride, kLanes<T>) * kLanes<T>;
    return {{memory, rect.columns, stride, slice}, apart<T>(step), rect};
  }

  const Volume volume_;
  Scratch<T> memory_;
};

// Mixes all of `in` into `out`, a run of points at a time, and prefetches the next run meanwhile.
template <class T>
void mix(const Affine<T>& affine, const Volume& volume, Stack<const T> in, const Stack<const T>* skip, Stack<T> out) {
  constexpr int kLongest = 256;
  const Rect& rect = in.rect;
  const bool seamless = out.first.pitch == rect.columns && (!skip || skip->first.pitch == rect.columns);
  const int rows = seamless ? std::clamp(kLongest / rect.columns, 1, rect.rows) : 1;
  std::vector<const T*> ahead(affine.inputs + affine.outputs * (skip ? 2 : 1));
  for (int plane = 0; plane < volume.orientations * volume.depth; ++plane) {
    const Plane at{plane / volume.depth, plane % volume.depth};
    for (int y = rect.y; y < rect.y + rect.rows; y += rows) {
      const Runs<const T> from = in.runs(at, y, rect.x), added = skip ? skip->runs(at, y, rect.x) : Runs<const T>{};
      const Runs<T> to = out.runs(at, y, rect.x);
      auto next = ahead.begin();
      for (int k = 0; k < affine.inputs; ++k) *next++ = from[k] + rows * in.first.pitch;
      for (int m = 0; m < affine.outputs; ++m) {
        *next++ = to[m] + rows * out.first.pitch;
        if (skip) *next++ = added[m] + rows * skip->first.pitch;
      }
      const int length = std::min(rows, rect.y + rect.rows - y) * rect.columns;
      affine.apply(from, added, to, length, {ahead.data(), int(ahead.size())});
    }
  }
}

// Where tiles would be too few for the threads, or too deep for the cache, the mix follows the whole PDE in its memory.
template <class T>
void apply_whole(const Blocks<T>& block, const T* u, T* out) {
  const Volume& volume = block.pdes.volume;
  const bool in_place = volume.channels == block.outputs;
  const Scratch<T> spare(in_place ? 0 : volume.size(), Uncleared{});
  T* solved = in_place ? out : spare.data();
  evolve(block.pdes, u, solved, {});
  channel_affine<T>({solved, volume.batch, volume.channel(), int(volume.channels)}, {}, block.weight, block.bias,
                    block.outputs, {out, block.skip ? u : nullptr, block.relu});
}

}  // namespace

template <class T>
void apply_blocks(const Blocks<T>& blocks, const T* u, T* out) {
  const Evolution<T>& problem = blocks.pdes;
  const Volume& volume = problem.volume;
  const Rect image = image_of(volume);
  const int width = volume.channels / blocks.count, searches = bool(problem.dilation) + bool(problem.erosion);

  // How far beyond the tile each block's result is needed.
  std::vector<int> margins(blocks.count);
  for (int block = blocks.count - 1; block > 0; --block) {
    int shift = 0;
    for (int c = 0; problem.shift.weights && c < width; ++c)
      shift = std::max(shift, Shifter<T>(problem.shift, volume).reach(block * width + c));
    margins[block - 1] =
        margins[block] + shift + searches * (std::max(problem.stencil.height, problem.stencil.width) / 2);
  }
  // A lone shift has no margin to pay for, and reads memory fastest in whole rows.
  const int64_t point_bytes = int64_t{width} * volume.orientations * volume.depth * sizeof(T);
  const int band = std::clamp<int64_t>(kTileBytes / point_bytes / image.columns, kRows, 2 * kRows);
  const Tiling tiles = searches || blocks.count > 1 ? search_tiles<T>(image) : Tiling(image, band, image.columns);
  const bool unfit =
      volume.batch * tiles.count() < kFewestTasks || point_bytes * tiles.rows() * tiles.columns() > 4 * kTileBytes;
  if (blocks.count == 1 && unfit) return apply_whole(blocks, u, out);

  const Rect largest = Rect{0, 0, tiles.rows() + 2 * margins[0], tiles.columns() + 2 * margins[0]}.within(image);
  const EvolutionPlan<T> plan(problem, largest.rows, largest.columns);

  parallel(volume.batch * tiles.count(), [&](Tasks& tasks) {
    Evolver<T, void> evolver(plan);
    const Tile<T> evolved(volume, width, largest);
    const Tile<T> results[] = {{volume, blocks.count > 1 ? width : 0, largest},
                               {volume, blocks.count > 2 ? width : 0, largest}};
    for (int64_t task; tasks.take(task);) {
      const int64_t index = task / tiles.count();
      Stack<const T> input = stack_of(u, volume, index * width);
      for (int block = 0; block < blocks.count; ++block) {
        const Rect rect = tiles[task % tiles.count()].grown(margins[block], margins[block]).within(image);
        const Stack<T> solved = evolved.on(rect);
        for (int c = 0; c < width; ++c) {
          const Planes<const T> next = input[std::min(c + 1, width - 1)];
          evolver.run(block * width + c, {input[c], input.rect}, rect, solved[c],
                      next.from(0, rect.y - input.rect.y, rect.x - input.rect.x));
        }
        const Stack<T> result =
            block + 1 < blocks.count ? results[block % 2].on(rect) : stack_of(out, volume, index * blocks.outputs);
        const Affine<T> affine{blocks.weight + block * blocks.outputs * width, blocks.bias + block * blocks.outputs,
                               width, blocks.outputs, blocks.relu};
        mix<T>(affine, volume, solved, blocks.skip ? &input : nullptr, result);
        input = result;
      }
    }
  });
}

template void apply_blocks(const Blocks<float>&, const float*, float*);
template void apply_blocks(const Blocks<double>&, const double*, double*);

}  // namespace pdegcnn::cpu
