// The gradients of dilation and erosion: each point hands its gradient to the point that won, and to that tap's cost.
//
// A job is a slab of the batch for one (channel, orientation). A warp sums the lanes that share a winner and keeps a
// table of its own in shared memory, so a block makes one global addition for each tap. The features' gradient is
// scattered with atomics or, for the same bits on every run, gathered.
#include "winners.cuh"

namespace pdegcnn::cuda {
namespace {

constexpr int kTapsAtOnce = 512;  // so that the warps' tables fit in shared memory for any stencil

template <class T>
__global__ void PDEGCNN_BOUNDS scatter_kernel(int64_t jobs, Volume volume, Stencil stencil, Tiles tiles, int slabs,
                                              int first_tap, int count, T sign, Features<T> grad, WinnerMap winners,
                                              T* grad_u, T* grad_costs) {
  T* sums = shared<T>();
  for (int64_t job = blockIdx.x; job < jobs; job += gridDim.x) {
    const int64_t entry = job / slabs;
    for (int i = threadIdx.x; i < kWarps * count; i += kThreads) sums[i] = 0;
    __syncthreads();  // the tables are cleared

    for (int64_t item = job % slabs; item < volume.batch * volume.depth * tiles.count; item += slabs) {
      const int64_t plane = plane_of(volume, item / tiles.count, entry);
      const int y = tiles.top(int(item % tiles.count)) + warp(), x = tiles.left(int(item % tiles.count)) + lane();
      const int tap = inside(volume, y, x) ? winners.get(at(volume, plane, y, x)) : -1;
      const bool mine = tap >= first_tap && tap < first_tap + count;
      const T g = mine ? read(grad, at(volume, plane, y, x)) : T{0};
      if (mine && grad_u) {
        const int64_t source = find(volume, stencil, tap, place_of(volume, plane), y, x);
        if (source >= 0) atomicAdd(grad_u + source, g);
      }
      for (unsigned left = __ballot_sync(kAllLanes, mine); left;) {
        const int common = __shfl_sync(kAllLanes, tap, __ffs(left) - 1);
        const T total = warp_sum(tap == common ? g : T{0});
        if (lane() == 0) sums[warp() * count + common - first_tap] += total;
        left &= ~__ballot_sync(kAllLanes, tap == common);
      }
    }
    __syncthreads();  // every warp's table is complete
    for (int i = threadIdx.x; i < count; i += kThreads)
      if (const T total = sum_of_warps(sums, count, i); total != 0)
        atomicAdd(grad_costs + entry * stencil.taps() + first_tap + i, -sign * total);
    __syncthreads();  // and read, before the next job clears it
  }
}

template <class T>
__global__ void PDEGCNN_BOUNDS gather_kernel(int64_t jobs, Volume volume, Stencil stencil, Tiles tiles,
                                             Features<T> grad, WinnerMap winners, T* grad_u) {
  for (int64_t job = blockIdx.x; job < jobs; job += gridDim.x) {
    const int64_t plane = job / tiles.count;
    const Place place = place_of(volume, plane);
    const int y = tiles.top(int(job % tiles.count)) + warp(), x = tiles.left(int(job % tiles.count)) + lane();
    if (!inside(volume, y, x)) continue;
    T sum = 0;
    const int per_layer = stencil.taps() / stencil.orientations;
    for (int pair = 0; pair < volume.orientations * stencil.orientations; ++pair) {
      const int o = pair / stencil.orientations, layer = pair % stencil.orientations;
      if (stencil.source(o, layer, volume.orientations) != place.plane.o) continue;
      for (int tap = layer * per_layer; tap < (layer + 1) * per_layer; ++tap) {
        const int64_t reader =
            find(volume, place.first, {o, place.plane.z + stencil.depth / 2 - stencil.slice(tap)},
                 y + stencil.height / 2 - stencil.row(tap), x + stencil.width / 2 - stencil.column(tap));
        if (reader >= 0 && winners.get(reader) == tap) sum += read(grad, reader);
      }
    }
    grad_u[at(volume, plane, y, x)] = sum;
  }
}

// A job is kThreads consecutive entries of every array.
template <class T>
__global__ void PDEGCNN_BOUNDS clear_kernel(int64_t jobs, Arrays<T> arrays) {
  for (int64_t job = blockIdx.x; job < jobs; job += gridDim.x) {
    const int64_t index = job * kThreads + threadIdx.x;
#pragma unroll
    for (int n = 0; n < Arrays<T>::kCount; ++n)
      if (index < arrays.sizes[n]) arrays.data[n][index] = 0;
  }
}

}  // namespace

template <class T>
void clear(const Arrays<T>& arrays, const Context& context) {
  const int64_t longest = *std::max_element(arrays.sizes, arrays.sizes + Arrays<T>::kCount);
  launch("clear", clear_kernel<T>, ceil_div<int64_t>(longest, kThreads), 0, context, arrays);
}

template <class T>
void dilate_backward(const Volume& volume, const Stencil& stencil, T sign, Features<T> grad, void* winners, T* grad_u,
                     T* grad_costs, const Context& context) {
  if (volume.size() == 0) return;
  const Tiles tiles(volume);
  const WinnerMap map(winners, stencil);
  const int64_t entries = volume.channels * volume.orientations;
  if (context.deterministic)
    launch("gather", gather_kernel<T>, volume.planes() * tiles.count, 0, context, volume, stencil, tiles, grad, map,
           grad_u);
  const int slabs = slabs_for(entries, volume.batch * volume.depth * tiles.count, context);
  for (int first = 0; first < stencil.taps(); first += kTapsAtOnce) {
    const int count = std::min(kTapsAtOnce, stencil.taps() - first);
    launch("scatter", scatter_kernel<T>, entries * slabs, kWarps * count * sizeof(T), context, volume, stencil, tiles,
           slabs, first, count, sign, grad, map, context.deterministic ? nullptr : grad_u, grad_costs);
  }
}

#define PDEGCNN_INSTANTIATE(T)                           \
  template void clear(const Arrays<T>&, const Context&); \
  template void dilate_backward(const Volume&, const Stencil&, T, Features<T>, void*, T*, T*, const Context&);
PDEGCNN_INSTANTIATE(float)
PDEGCNN_INSTANTIATE(double)

}  // namespace pdegcnn::cuda
