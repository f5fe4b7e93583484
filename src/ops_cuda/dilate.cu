// Dilation and erosion, of images and of volumes.
//
// A block loads a tile of one channel into shared memory: every orientation, with its halo, and −∞ outside the grid. A
// warp searches 32 points at one orientation. It tries the taps from the cheapest up, and stops once no lane's ceiling,
// less the next cost, beats its best so far. The ceiling is the largest value in the lane's reach.
#include <optional>

#include "winners.cuh"

namespace pdegcnn::cuda {
namespace {

// A thread finds its tap's place by counting those before it: cheaper ones, and of equal ones the centre and the
// earlier.
template <class T>
__global__ void PDEGCNN_BOUNDS sort_kernel(int jobs, Window window, const T* costs, Tap<T>* sorted) {
  const int taps = window.taps, centre = taps / 2;
  for (int job = blockIdx.x; job < jobs; job += gridDim.x) {
    const T* cost = costs + int64_t{job} * taps;
    const auto key = [&](int tap) { return cost[tap] != cost[tap] ? T(-INFINITY) : cost[tap]; };
    for (int tap = threadIdx.x; tap < taps; tap += kThreads) {
      const T own = key(tap);
      int place = 0, layer = tap;
      for (int other = 0; other < taps; ++other)
        place += key(other) < own || (key(other) == own && tap != centre && (other == centre || other < tap));
      const Point p = window.box.take(layer);
      sorted[int64_t{job} * taps + place] = {cost[tap], tap, uint8_t(layer), uint8_t(p.z), uint8_t(p.y), uint8_t(p.x)};
    }
  }
}

template <class T>
struct Best {
  T value;
  int tap;
};

// sign · dilation(sign · u). A `first` is the index at which a channel starts.
template <class T>
struct Search {
  Shape shape;
  Window window;
  T sign;
  const Tap<T>* sorted;
  Features<T> u, out;
  WinnerMap winners;

  __device__ const Tap<T>* taps_of(int entry) const { return sorted + int64_t{entry} * window.taps; }

  // Straight from the features, and right for any values: the first NaN wins.
  __device__ Best<T> try_every_tap(const Tap<T>* taps, int64_t first, int o, Point p) const {
    Best<T> best{T(-INFINITY), taps[0].index};
#pragma unroll 1
    for (int k = 0; k < window.taps && best.value == best.value && (k == 0 || taps[k].cost != T(INFINITY)); ++k) {
      const int index = window.find(shape, o, p, taps[k].index);
      const T candidate = (index < 0 ? T(-INFINITY) : sign * read(u, first + index)) - taps[k].cost;
      if (!(candidate <= best.value)) best = {candidate, taps[k].index};
    }
    return best;
  }

  __device__ void keep(int64_t index, Best<T> best) const {
    write(out, index, sign * best.value);
    winners.set(index, best.tap);
  }
};

// The next 32 taps of a warp, decoded by a lane each. A code is a tap's offset in the tile, in bytes, above its index.
template <class T>
struct Queue {
  static constexpr int kIndexBits = 16;
  Quad<T> costs[kWarp / 4];
  Quad<unsigned> codes[kWarp / 4];
};

// Shared memory holds the maximum over orientations, whose place the warps' queues take later, and from `start` on a
// halo for each orientation.
struct Tiling {
  Box tile, halo, tiles;
  Divisor points;  // of a tile: 32 to 256. With fewer than there are threads, the warps divide the orientations.
  int start, teams;
};

// Of the tiles that fit, the one that takes least work. There is none for a stencil beyond the bytes of a Tap.
template <class T>
std::optional<Tiling> tiling_for(const Shape& shape, const Window& window, int bytes) {
  constexpr int kPerRow = 8, kPerSearch = 8;  // in loaded cells: the sector that a row wastes, and a search
  const Box& box = window.box;
  std::optional<Tiling> best;
  if (std::max<int>({window.layers, box.depth, box.height, box.width}) > 256 || window.taps >> Queue<T>::kIndexBits)
    return best;
  double least = INFINITY;
  for (int points = kThreads; points >= kWarp; points /= 2)
    for (int width = kWarp; width >= 4; width /= 2)
      for (int depth = 1; depth * width <= points && depth < 2 * shape.grid.depth; depth *= 2) {
        const int height = points / width / depth, teams = kThreads / points;
        const int rows = (depth + box.depth - 1) * (height + box.height - 1), pitch = width + box.width - 1;
        const int start = std::max<int>(rows * pitch, kWarps * sizeof(Queue<T>) / sizeof(T));
        if ((start + int64_t{shape.orientations} * rows * pitch) * int(sizeof(T)) > bytes) continue;
        const Box tile{depth, height, width}, tiles = shape.grid.in_tiles(tile);
        const double work = double(tiles.size) * (shape.orientations * rows * (pitch + kPerRow) +
                                                  ceil_div<int>(shape.orientations, teams) * kThreads * kPerSearch);
        if (work >= least) continue;
        least = work;
        best = Tiling{tile, {depth + box.depth - 1, height + box.height - 1, pitch}, tiles, points, start, teams};
      }
  return best;
}

// Loads the halo that starts at `corner`, and says whether this thread met a NaN.
template <class T>
__device__ inline bool load_tile(const Search<T>& search, const Tiling& tiling, int64_t first, Point corner, T* cells) {
  const Shape& shape = search.shape;
  bool nan = false;
  for (int cell = threadIdx.x; cell < tiling.halo.size; cell += kThreads) {
    const Point p = corner + tiling.halo.point(cell);
    const bool inside = shape.grid.has(p);
    T highest = -INFINITY;
    from(search.u, first + (inside ? shape.grid.index(p) : 0), [&](const auto* element) {
#pragma unroll 4
      for (int o = 0; o < shape.orientations; ++o, element += shape.grid.size) {
        const T loaded = search.sign * load(element), value = inside ? loaded : T(-INFINITY);
        cells[tiling.start + o * tiling.halo.size + cell] = value;
        highest = std::fmax(highest, value);
        nan |= value != value;
      }
    });
    cells[cell] = highest;
  }
  return nan;
}

template <class T>
__device__ inline T highest_in(const Box& box, const Box& halo, const T* corner) {
  T highest = -INFINITY;
#pragma unroll 1
  for (int z = 0; z < box.depth; ++z)
#pragma unroll 1
    for (int y = 0; y < box.height; ++y) {
      const T* row = corner + halo.index({z, y, 0});
      highest = std::fmax(highest, row[0]);
#pragma unroll 1
      for (int x = 1; x < box.width; x += 2) highest = std::fmax(highest, std::fmax(row[x], row[x + 1]));
    }
  return highest;
}

// For a whole warp, where no value is NaN and the cheapest cost is finite. `corner` is the first cell of the lane's
// stencil at orientation 0. Four taps are tried with no branch between them.
template <class T>
__device__ inline Best<T> try_cheapest_taps(const Search<T>& search, const Box& halo, const Tap<T>* taps, int o,
                                            const T* corner, T ceiling, Queue<T>& queue) {
  constexpr int kIndexBits = Queue<T>::kIndexBits;
  T best = -INFINITY;
  unsigned winner = taps[0].index;
  bool open = true;
  for (int next = 0; open && next < search.window.taps; next += kWarp) {
    const bool real = next + lane() < search.window.taps;
    const Tap<T> tap = taps[real ? next + lane() : 0];
    const int cell =
        search.window.source(search.shape, o, tap.layer) * halo.size + halo.index({tap.slice, tap.row, tap.column});
    __syncwarp();  // every lane is done with the queue
    queue.costs[lane() / 4].values[lane() % 4] = real ? tap.cost : T(INFINITY);
    queue.codes[lane() / 4].values[lane() % 4] = unsigned(cell * sizeof(T)) << kIndexBits | tap.index;
    __syncwarp();  // the queue is filled
#pragma unroll
    for (int quad = 0; quad < kWarp / 4; ++quad) {
      const Quad<T> costs = queue.costs[quad];
      open = __any_sync(kAllLanes, ceiling - costs.values[0] > best);
      if (!open) break;
      const Quad<unsigned> codes = queue.codes[quad];
#pragma unroll
      for (int k = 0; k < 4; ++k) {
        const char* value = reinterpret_cast<const char*>(corner) + (codes.values[k] >> kIndexBits);
        const T candidate = *reinterpret_cast<const T*>(value) - costs.values[k];
        if (candidate > best) best = candidate, winner = codes.values[k];
      }
    }
  }
  return {best, int(winner % (1 << kIndexBits))};
}

// A job is a tile of one channel of one image.
template <class T, int kBytes>
__global__ void PDEGCNN_BOUNDS dilate_kernel(int jobs, Search<T> search, Tiling tiling) {
  const Shape& shape = search.shape;
  T* cells = shared<Quad<T>[kBytes / sizeof(Quad<T>)]>()->values;
  int team = threadIdx.x;
  const Point own = tiling.tile.point(tiling.points.take(team));
  const T* reach = cells + tiling.halo.index(own);
  for (int job = blockIdx.x; job < jobs; job += gridDim.x) {
    int image = job;
    const Point corner = tiling.tile.corner(tiling.tiles.take(image)), p = corner + own;
    const int entry = shape.channels.take(image) * shape.orientations;
    const int64_t first = shape.start(image, entry);
    const bool met_nan = load_tile(search, tiling, first, corner - search.window.box.centre(), cells);
    const bool any_nan = __syncthreads_or(met_nan), inside = shape.grid.has(p);
    const T ceiling = inside ? highest_in(search.window.box, tiling.halo, reach) : T(-INFINITY);
    __syncthreads();  // the maxima are read, before the queues overwrite them

    for (int o = team; o < shape.orientations; o += tiling.teams) {
      const Tap<T>* taps = search.taps_of(entry + o);
      const Best<T> best = any_nan || !(std::abs(taps[0].cost) < T(INFINITY))
                               ? search.try_every_tap(taps, first, o, p)
                               : try_cheapest_taps(search, tiling.halo, taps, o, reach + tiling.start, ceiling,
                                                   reinterpret_cast<Queue<T>*>(cells)[warp()]);
      if (inside) search.keep(first + (o * shape.grid.size + shape.grid.index(p)), best);
    }
    __syncthreads();  // the tile is searched, before the next job overwrites it
  }
}

// For a stencil too large for shared memory. A job is kThreads consecutive points of one entry of one image.
template <class T>
__global__ void PDEGCNN_BOUNDS untiled_kernel(int jobs, Search<T> search, Divisor runs) {
  const Shape& shape = search.shape;
  for (int job = blockIdx.x; job < jobs; job += gridDim.x) {
    int image = job;
    const int point = runs.take(image) * kThreads + threadIdx.x, entry = shape.entries.take(image);
    if (point >= shape.grid.size) continue;
    const int o = shape.orientations.remainder(entry);
    search.keep(shape.start(image, entry) + point,
                search.try_every_tap(search.taps_of(entry), shape.start(image, entry - o), o, shape.grid.point(point)));
  }
}

}  // namespace

template <class T>
void sort_taps(int64_t entries, const Stencil& stencil, const T* costs, Tap<T>* sorted, const Context& context) {
  launch("sort", sort_kernel<T>, entries, context, Window(stencil), costs, sorted);
}

template <class T>
void dilate(const Volume& volume, const Stencil& stencil, T sign, const Tap<T>* sorted, Features<T> u, Features<T> out,
            void* winners, const Context& context) {
  const Search<T> search{Shape(volume), Window(stencil), sign, sorted, u, out, {winners, stencil}};
  const int64_t channels = volume.batch * volume.channels;
  if (const auto small = tiling_for<T>(search.shape, search.window, kSharedBytes))
    return launch("dilate", dilate_kernel<T, kSharedBytes>, channels * small->tiles.size, context, search, *small);
  if (const auto large = tiling_for<T>(search.shape, search.window, kMostSharedBytes))
    return launch("dilate", dilate_kernel<T, kMostSharedBytes>, channels * large->tiles.size, context, search, *large);
  const Divisor runs = ceil_div(search.shape.grid.size, kThreads);
  launch("untiled", untiled_kernel<T>, channels * volume.orientations * runs, context, search, runs);
}

#define PDEGCNN_INSTANTIATE(T)                                                                           \
  template void sort_taps(int64_t, const Stencil&, const T*, Tap<T>*, const Context&);                   \
  template void dilate(const Volume&, const Stencil&, T, const Tap<T>*, Features<T>, Features<T>, void*, \
                       const Context&);
PDEGCNN_INSTANTIATE(float)
PDEGCNN_INSTANTIATE(double)

}  // namespace pdegcnn::cuda
