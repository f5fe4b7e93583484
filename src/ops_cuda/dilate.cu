// Dilation and erosion.
//
// A first kernel sorts each (channel, orientation)'s taps by cost. A block of the second loads a tile of one channel
// with its halo into shared memory, −∞ outside the image, and a thread makes one pixel at each orientation. It tries
// the taps from the cheapest up, and its warp stops once no lane's ceiling, less the next cost, beats its best so far.
#include "winners.cuh"

namespace pdegcnn::cuda {
namespace {

constexpr int kTapsPerVote = 4;

template <class T>
struct alignas(16) Tap {
  T cost;
  int offset, index;
};

// The shared tile: `planes` input orientations for `group` output orientations, and then their maximum.
struct Layout {
  int group, planes, rows, pitch;

  PDEGCNN_ANYWHERE int stride() const { return rows * pitch; }
  size_t size() const { return (planes + size_t{1}) * rows * pitch; }
};

Layout layout_for(const Volume& volume, const Stencil& stencil, size_t capacity) {
  Layout layout{0, 0, kWarps + stencil.height - 1, kWarp + stencil.width - 1};
  for (layout.group = volume.orientations; layout.group > 0; --layout.group) {
    layout.planes = std::min(layout.group + stencil.orientations - 1, volume.orientations);
    if (layout.size() <= capacity) break;
  }
  return layout;  // with a group of 0 if the stencil is too large for shared memory
}

template <class T>
__device__ inline T larger(T a, T b) {
  return a > b || a != a ? a : b;
}

// A thread finds its tap's place by counting those before it: cheaper ones, and of equal ones the centre and the
// earlier.
template <class T>
__global__ void PDEGCNN_BOUNDS sort_kernel(int64_t jobs, int orientations, Stencil stencil, Layout layout,
                                           const T* costs, Tap<T>* sorted) {
  const int taps = stencil.taps(), centre = stencil.centre();
  for (int64_t job = blockIdx.x; job < jobs; job += gridDim.x) {
    const T* cost = costs + job * taps;
    const auto key = [&](int tap) { return cost[tap] != cost[tap] ? T(-INFINITY) : cost[tap]; };
    for (int tap = threadIdx.x; tap < taps; tap += kThreads) {
      const T own = key(tap);
      int place = 0;
      for (int other = 0; other < taps; ++other)
        place += key(other) < own || (key(other) == own && tap != centre && (other == centre || other < tap));
      int offset = 0;
      if (layout.group) {
        const int plane =
            (int(job % orientations) % layout.group + stencil.turn(tap) + stencil.orientations / 2) % layout.planes;
        offset = plane * layout.stride() + stencil.row(tap) * layout.pitch + stencil.column(tap);
      }
      sorted[job * taps + place] = {cost[tap], offset, tap};
    }
  }
}

// All lanes of a warp must call this together. A NaN makes the ceiling NaN, which keeps the search going until it is
// met.
template <class T, class Fetch>
__device__ inline T search(const Tap<T>* taps, int count, T ceiling, bool active, Fetch fetch, int& winner) {
  T best = fetch(taps[0]) - taps[0].cost;
  winner = taps[0].index;
  for (int k = 1; k < count; ++k) {
    const Tap<T> tap = taps[k];
    if (tap.cost == T(INFINITY)) break;
    if (k % kTapsPerVote == 1 && __all_sync(kAllLanes, !active || ceiling - tap.cost <= best || best != best)) break;
    const T candidate = fetch(tap) - tap.cost;
    if (candidate > best || candidate != candidate) best = candidate, winner = tap.index;
  }
  return best;
}

template <class T>
__global__ void PDEGCNN_BOUNDS dilate_kernel(int64_t jobs, Volume volume, Stencil stencil, Tiles tiles, Layout layout,
                                             const Tap<T>* sorted, T sign, Features<T> u, Features<T> out,
                                             WinnerMap winners) {
  const int orientations = volume.orientations, groups = ceil_div(orientations, layout.group);
  const int halo_y = stencil.height / 2, halo_x = stencil.width / 2;
  T *tile = shared<T>(), *tops = tile + layout.planes * layout.stride();
  for (int64_t job = blockIdx.x; job < jobs; job += gridDim.x) {
    const int64_t rest = job / tiles.count, channel = rest / groups;
    const int top = tiles.top(int(job % tiles.count)), left = tiles.left(int(job % tiles.count));
    const int first = int(rest % groups) * layout.group;

    for (int cell = threadIdx.x; cell < layout.stride(); cell += kThreads) {
      const int y = top - halo_y + cell / layout.pitch, x = left - halo_x + cell % layout.pitch;
      int o = turned(first - stencil.orientations / 2, orientations);
      T highest = -INFINITY;
      for (int plane = 0; plane < layout.planes; ++plane, o = o + 1 == orientations ? 0 : o + 1) {
        const T value =
            inside(volume, y, x) ? sign * read(u, at(volume, channel * orientations + o, y, x)) : T(-INFINITY);
        tile[plane * layout.stride() + cell] = value;
        highest = larger(value, highest);
      }
      tops[cell] = highest;
    }
    __syncthreads();  // the tile is loaded

    const int y = top + warp(), x = left + lane(), corner = warp() * layout.pitch + lane();
    const bool active = inside(volume, y, x);
    T ceiling = -INFINITY;
    for (int row = 0; row < stencil.height; ++row)
      for (int column = 0; column < stencil.width; ++column)
        ceiling = larger(tops[corner + row * layout.pitch + column], ceiling);
    const Tap<T>* taps = sorted + (channel % volume.channels * orientations + first) * stencil.taps();
    for (int o = first; o < first + layout.group && o < orientations; ++o, taps += stencil.taps()) {
      int winner;
      const auto fetch = [&](const Tap<T>& tap) { return tile[corner + tap.offset]; };
      const T best = search(taps, stencil.taps(), ceiling, active, fetch, winner);
      if (!active) continue;
      write(out, at(volume, channel * orientations + o, y, x), sign * best);
      winners.set(at(volume, channel * orientations + o, y, x), winner);
    }
    __syncthreads();  // and searched, before the next job overwrites it
  }
}

// For a stencil too large for shared memory: every tap, straight from the features.
template <class T>
__global__ void PDEGCNN_BOUNDS dilate_untiled_kernel(int64_t jobs, Volume volume, Stencil stencil, Tiles tiles,
                                                     const Tap<T>* sorted, T sign, Features<T> u, Features<T> out,
                                                     WinnerMap winners) {
  for (int64_t job = blockIdx.x; job < jobs; job += gridDim.x) {
    const int64_t plane = job / tiles.count;
    const int o = int(plane % volume.orientations);
    const int y = tiles.top(int(job % tiles.count)) + warp(), x = tiles.left(int(job % tiles.count)) + lane();
    const auto fetch = [&](const Tap<T>& tap) {
      const int row = y + stencil.row(tap.index) - stencil.height / 2;
      const int column = x + stencil.column(tap.index) - stencil.width / 2;
      const int64_t source = plane - o + turned(o + stencil.turn(tap.index), volume.orientations);
      return inside(volume, row, column) ? sign * read(u, at(volume, source, row, column)) : T(-INFINITY);
    };
    int winner;
    const Tap<T>* taps = sorted + plane % (volume.channels * volume.orientations) * stencil.taps();
    const T best = search(taps, stencil.taps(), T(NAN), inside(volume, y, x), fetch, winner);
    if (!inside(volume, y, x)) continue;
    write(out, at(volume, plane, y, x), sign * best);
    winners.set(at(volume, plane, y, x), winner);
  }
}

}  // namespace

template <class T>
void dilate(const Volume& volume, const Stencil& stencil, const T* costs, T sign, Features<T> u, Features<T> out,
            void* winners, const Context& context) {
  const Layout layout = layout_for(volume, stencil, kSharedBytes / sizeof(T));
  const Tiles tiles(volume);
  const int64_t entries = volume.channels * volume.orientations;
  auto* sorted = static_cast<Tap<T>*>(context.scratch(entries * stencil.taps() * sizeof(Tap<T>)));
  launch("sort", sort_kernel<T>, entries, 0, context, volume.orientations, stencil, layout, costs, sorted);
  if (layout.group) {
    const int64_t jobs = volume.batch * volume.channels * ceil_div(volume.orientations, layout.group) * tiles.count;
    launch("dilate", dilate_kernel<T>, jobs, layout.size() * sizeof(T), context, volume, stencil, tiles, layout, sorted,
           sign, u, out, WinnerMap(winners, stencil));
  } else {
    launch("dilate_untiled", dilate_untiled_kernel<T>, volume.batch * entries * tiles.count, 0, context, volume,
           stencil, tiles, sorted, sign, u, out, WinnerMap(winners, stencil));
  }
}

#define PDEGCNN_INSTANTIATE(T) \
  template void dilate(const Volume&, const Stencil&, const T*, T, Features<T>, Features<T>, void*, const Context&);
PDEGCNN_INSTANTIATE(float)
PDEGCNN_INSTANTIATE(double)

}  // namespace pdegcnn::cuda
