// A shift, a dilation and an erosion in one launch.
//
// A block loads a tile of one channel with its halo into shared memory, shifting it on the way, with −∞ outside the
// image. A thread makes one pixel at each orientation. It tries the taps from the cheapest up, and its warp stops once
// no lane's ceiling, less the next cost, beats its best so far. With two searches the halo is twice as wide, and the
// first one fills a second tile. Where both do not fit, each search is a launch of its own.
#include "shift.cuh"
#include "winners.cuh"

namespace pdegcnn::cuda {
namespace {

constexpr int kTapsPerVote = 4;

// A shared tile: `planes` input orientations for `group` output orientations, and then their maximum.
struct Layout {
  int group, planes, rows, pitch;

  PDEGCNN_ANYWHERE int stride() const { return rows * pitch; }
  PDEGCNN_ANYWHERE size_t size() const { return (planes + size_t{1}) * rows * pitch; }
  Layout with_halo(const Stencil& stencil) const {
    return {group, planes, rows + stencil.height - 1, pitch + stencil.width - 1};
  }
};

// It has a group of 0 if the stencil is too large for shared memory, or for the bytes of a Tap.
template <class T>
Layout layout_for(int orientations, const Stencil& stencil) {
  Layout layout = Layout{0, 0, kWarps, kWarp}.with_halo(stencil);
  if (stencil.height > 256 || stencil.width > 256) return layout;
  for (layout.group = orientations; layout.group > 0; --layout.group) {
    layout.planes = std::min(layout.group + stencil.orientations - 1, orientations);
    if (layout.size() * sizeof(T) <= kSharedBytes) break;
  }
  return layout;
}

// sign · dilation(sign · u), so a sign of −1 erodes. An absent one has no taps.
template <class T>
struct Search {
  const Tap<T>* taps;
  T sign;
  WinnerMap winners;
};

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
      const int plane =
          layout.group ? (int(job % orientations) % layout.group + stencil.layer(tap)) % layout.planes : 0;
      sorted[job * taps + place] = {cost[tap], tap, uint16_t(plane), uint8_t(stencil.row(tap)),
                                    uint8_t(stencil.column(tap))};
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

// Searches the stencil whose top left cell is `corner` at `count` orientations, and calls found(which, best, winner).
template <class T, class Found>
__device__ inline void search_pixel(const T* corner, const Layout& layout, const Stencil& stencil, const Tap<T>* taps,
                                    int count, bool active, Found found) {
  const T* tops = corner + layout.planes * layout.stride();
  T ceiling = -INFINITY;
  for (int row = 0; row < stencil.height; ++row)
    for (int column = 0; column < stencil.width; ++column) ceiling = larger(tops[row * layout.pitch + column], ceiling);
  const auto fetch = [&](const Tap<T>& tap) {
    return corner[tap.plane * layout.stride() + tap.row * layout.pitch + tap.column];
  };
  for (int which = 0; which < count; ++which, taps += stencil.taps()) {
    int winner;
    const T best = search(taps, stencil.taps(), ceiling, active, fetch, winner);
    found(which, best, winner);
  }
}

// The features go into `outer`, and `last` searches `inner`. Without a search `before` it, those are one tile.
template <class T>
__global__ void PDEGCNN_BOUNDS evolve_kernel(int64_t jobs, Volume volume, Stencil stencil, Tiles tiles, Layout outer,
                                             Layout inner, Shift<T> shift, Search<T> before, Search<T> last,
                                             Features<T> u, Features<T> out) {
  const int orientations = volume.orientations, groups = ceil_div(orientations, inner.group);
  T *loaded = shared<T>(), *searched = before.taps ? loaded + outer.size() : loaded;
  for (int64_t job = blockIdx.x; job < jobs; job += gridDim.x) {
    const int64_t rest = job / tiles.count, first_plane = rest / groups * orientations;
    const int channel = int(rest / groups % volume.channels), first_entry = channel * orientations;
    const int top = tiles.top(int(job % tiles.count)), left = tiles.left(int(job % tiles.count));
    const int first = int(rest % groups) * inner.group;

    for (int cell = threadIdx.x; cell < outer.stride(); cell += kThreads) {
      const int y = top - (outer.rows - kWarps) / 2 + cell / outer.pitch;
      const int x = left - (outer.pitch - kWarp) / 2 + cell % outer.pitch;
      int o = wrap(first - stencil.orientations / 2, orientations);
      T highest = -INFINITY;
      for (int plane = 0; plane < outer.planes; ++plane, o = o + 1 == orientations ? 0 : o + 1) {
        T value = -INFINITY;
        if (inside(volume, y, x)) {
          value = shift.weights ? shifted(volume, shift, u, {first_plane, channel, {o, 0}}, y, x)
                                : read(u, at(volume, first_plane + o, y, x));
          value *= before.taps ? before.sign : last.sign;
        }
        loaded[plane * outer.stride() + cell] = value;
        highest = larger(value, highest);
      }
      loaded[outer.planes * outer.stride() + cell] = highest;
    }
    __syncthreads();  // the tile is loaded

    if (before.taps) {
      for (int start = warp() * kWarp; start < inner.stride(); start += kThreads) {
        const bool own = start + lane() < inner.stride();  // the other lanes only vote
        const int cell = own ? start + lane() : start, row = cell / inner.pitch, column = cell % inner.pitch;
        const int y = top - stencil.height / 2 + row, x = left - stencil.width / 2 + column;
        const bool active = own && inside(volume, y, x);
        const bool central = active && y >= top && y < top + kWarps && x >= left && x < left + kWarp;
        T highest = -INFINITY;
        search_pixel(loaded + row * outer.pitch + column, outer, stencil,
                     before.taps + int64_t{first_entry} * stencil.taps(), orientations, active,
                     [&](int o, T best, int winner) {
                       const T value = active ? before.sign * last.sign * best : T(-INFINITY);
                       if (own) searched[(o + stencil.orientations / 2) % orientations * inner.stride() + cell] = value;
                       if (central) before.winners.set(at(volume, first_plane + o, y, x), winner);
                       highest = larger(value, highest);
                     });
        if (own) searched[inner.planes * inner.stride() + cell] = highest;
      }
      __syncthreads();  // the second tile is filled
    }

    const int y = top + warp(), x = left + lane();
    const int count = orientations - first < inner.group ? orientations - first : inner.group;
    const bool active = inside(volume, y, x);
    search_pixel(searched + warp() * inner.pitch + lane(), inner, stencil,
                 last.taps + int64_t{first_entry + first} * stencil.taps(), count, active,
                 [&](int which, T best, int winner) {
                   if (!active) return;
                   write(out, at(volume, first_plane + first + which, y, x), last.sign * best);
                   last.winners.set(at(volume, first_plane + first + which, y, x), winner);
                 });
    __syncthreads();  // and searched, before the next job overwrites it
  }
}

// For volumes, and for a stencil too large for shared memory: every tap, straight from the features.
template <class T>
__global__ void PDEGCNN_BOUNDS untiled_kernel(int64_t jobs, Volume volume, Stencil stencil, Tiles tiles, Search<T> only,
                                              Features<T> u, Features<T> out) {
  for (int64_t job = blockIdx.x; job < jobs; job += gridDim.x) {
    const int64_t plane = job / tiles.count;
    const Place place = place_of(volume, plane);
    const int y = tiles.top(int(job % tiles.count)) + warp(), x = tiles.left(int(job % tiles.count)) + lane();
    const auto fetch = [&](const Tap<T>& tap) {
      const int64_t index = find(volume, stencil, tap.index, place, y, x);
      return index < 0 ? T(-INFINITY) : only.sign * read(u, index);
    };
    int winner;
    const Tap<T>* taps = only.taps + (int64_t{place.channel} * volume.orientations + place.plane.o) * stencil.taps();
    const T best = search(taps, stencil.taps(), T(NAN), inside(volume, y, x), fetch, winner);
    if (!inside(volume, y, x)) continue;
    write(out, at(volume, plane, y, x), only.sign * best);
    only.winners.set(at(volume, plane, y, x), winner);
  }
}

}  // namespace

template <class T>
void sort_taps(int64_t channels, int orientations, const Stencil& stencil, const T* costs, Tap<T>* sorted,
               const Context& context) {
  launch("sort", sort_kernel<T>, channels * orientations, 0, context, orientations, stencil,
         layout_for<T>(orientations, stencil), costs, sorted);
}

template <class T>
void evolve(const Evolution<T>& problem, const Tap<T>* dilation, const Tap<T>* erosion, Features<T> u, Features<T> out,
            Winners winners, const Context& context) {
  const Volume& volume = problem.volume;
  const Stencil& stencil = problem.stencil;
  if (!dilation && !erosion) return shift(volume, problem.shift, u, out, context);

  const Tiles tiles(volume);
  const Layout inner = stencil.sources ? Layout{} : layout_for<T>(volume.orientations, stencil);
  const Layout outer = inner.with_halo(stencil);
  const int64_t images = volume.batch * volume.channels * tiles.count;
  const Search<T> dilating{dilation, 1, {winners.dilation, stencil}}, eroding{erosion, -1, {winners.erosion, stencil}};
  if (const size_t bytes = (inner.size() + outer.size()) * sizeof(T);
      dilation && erosion && inner.group == volume.orientations && bytes <= kSharedBytes)
    return launch("evolve", evolve_kernel<T>, images, bytes, context, volume, stencil, tiles, outer, inner,
                  problem.shift, dilating, eroding, u, out);

  // What passes between launches stays in the precision of the arithmetic.
  const auto between = [&] { return Features<T>{context.array<T>(volume.size()), Storage::kFull}; };
  const auto stage = [&](const Shift<T>& tables, const Search<T>& only, Features<T> from, Features<T> to) {
    if (inner.group)
      return launch("evolve", evolve_kernel<T>, images * ceil_div(volume.orientations, inner.group),
                    inner.size() * sizeof(T), context, volume, stencil, tiles, inner, inner, tables,
                    Search<T>{nullptr, 0, {nullptr, stencil}}, only, from, to);
    const Features<T> moved = tables.weights ? between() : from;
    if (tables.weights) shift(volume, tables, from, moved, context);
    launch("untiled", untiled_kernel<T>, volume.planes() * tiles.count, 0, context, volume, stencil, tiles, only, moved,
           to);
  };
  if (!dilation || !erosion) return stage(problem.shift, dilation ? dilating : eroding, u, out);
  const Features<T> dilated = between();
  stage(problem.shift, dilating, u, dilated);
  stage({}, eroding, dilated, out);
}

#define PDEGCNN_INSTANTIATE(T)                                                                               \
  template void sort_taps(int64_t, int, const Stencil&, const T*, Tap<T>*, const Context&);                  \
  template void evolve(const Evolution<T>&, const Tap<T>*, const Tap<T>*, Features<T>, Features<T>, Winners, \
                       const Context&);
PDEGCNN_INSTANTIATE(float)
PDEGCNN_INSTANTIATE(double)

}  // namespace pdegcnn::cuda
