// The gradients of dilation and erosion: each point hands its gradient to the point that won, and to that tap's cost.
//
// A job is a slab of the batch for one entry. Its block sums the costs' gradients in a shared table, in which every tap
// has a column for each lane, so that lanes with the same winner do not collide. The features' gradient is scattered
// with atomics or, for the same bits on every run, gathered.
#include "winners.cuh"

namespace pdegcnn::cuda {
namespace {

constexpr int kSums = kSharedBytes / sizeof(float), kFewestColumns = 8;

// The taps that a launch sums. Where they are too many for a column a lane, several lanes share one.
struct Table {
  int first, taps, columns;
};

// Without grad_u it is deterministic: the threads that share a column take turns.
template <class T>
__global__ void PDEGCNN_BOUNDS scatter_kernel(int jobs, Shape shape, Window window, Divisor runs, Slabs slabs,
                                              Table table, T sign, Features<T> grad, WinnerMap winners, T* grad_u,
                                              T* grad_costs) {
  T* sums = shared<T[kSums]>();
  const int column = threadIdx.x & (table.columns - 1);
  for (int job = blockIdx.x; job < jobs; job += gridDim.x) {
    int entry = job;
    const int slab = slabs.count.take(entry), o = shape.orientations.remainder(entry);
    for (int i = threadIdx.x; i < table.taps * table.columns; i += kThreads) sums[i] = 0;
    __syncthreads();  // the table is cleared

    for (int item = slab; item < slabs.items; item += slabs.count) {
      int image = item;
      const int point = runs.take(image) * kThreads + threadIdx.x;
      const int64_t first = shape.start(image, entry - o), index = first + (o * shape.grid.size + point);
      const int tap = point < shape.grid.size ? winners.get(index) : -1;
      const T g = point < shape.grid.size ? read(grad, index) : T{0};
      const bool mine = tap >= table.first && tap < table.first + table.taps;
      T* sum = sums + (mine ? tap - table.first : 0) * table.columns + column;
      if (!grad_u) {
#pragma unroll 1
        for (int turn = 0; turn < kThreads; turn += table.columns) {
          if (mine && turn + column == threadIdx.x) *sum += g;
          __syncthreads();  // this turn is over
        }
      } else if (mine) {
        atomicAdd(sum, g);
        if (const int source = window.find(shape, o, shape.grid.point(point), tap); source >= 0)
          atomicAdd(grad_u + first + source, g);
      }
    }
    __syncthreads();  // the table is complete
    for (int i = threadIdx.x; i < table.taps; i += kThreads) {
      T total = 0;  // each thread starts at its own column, and so in its own bank
#pragma unroll 8
      for (int k = 0; k < table.columns; ++k) total += sums[i * table.columns + (column ^ k)];
      if (total != 0) atomicAdd(grad_costs + int64_t{entry} * window.taps + table.first + i, -sign * total);
    }
    __syncthreads();  // and read, before the next job clears it
  }
}

// A job is kThreads consecutive points of one entry of one image. Each asks all that have it in reach whether it won.
template <class T>
__global__ void PDEGCNN_BOUNDS gather_kernel(int jobs, Shape shape, Window window, Divisor runs, Features<T> grad,
                                             WinnerMap winners, T* grad_u) {
  for (int job = blockIdx.x; job < jobs; job += gridDim.x) {
    int image = job;
    const int point = runs.take(image) * kThreads + threadIdx.x, entry = shape.entries.take(image);
    if (point >= shape.grid.size) continue;
    const int own = shape.orientations.remainder(entry);
    const Point last = shape.grid.point(point) + window.box.centre();
    T sum = 0;
    for (int o = 0; o < shape.orientations; ++o)
      for (int layer = 0; layer < window.layers; ++layer) {
        if (window.source(shape, o, layer) != own) continue;
        const int64_t start = shape.start(image, entry - own + o);
#pragma unroll 1
        for (int k = 0; k < window.box.size; ++k) {
          const Point reader = last - window.box.point(k);
          if (!shape.grid.has(reader)) continue;
          const int64_t index = start + shape.grid.index(reader);
          if (winners.get(index) == layer * window.box.size + k) sum += read(grad, index);
        }
      }
    grad_u[shape.start(image, entry) + point] = sum;
  }
}

// A job is kThreads consecutive entries of every array.
template <class T>
__global__ void PDEGCNN_BOUNDS clear_kernel(int jobs, Arrays<T> arrays) {
  for (int job = blockIdx.x; job < jobs; job += gridDim.x) {
    const int64_t index = int64_t{job} * kThreads + threadIdx.x;
#pragma unroll
    for (int n = 0; n < Arrays<T>::kCount; ++n)
      if (index < arrays.sizes[n]) arrays.data[n][index] = 0;
  }
}

}  // namespace

template <class T>
void clear(const Arrays<T>& arrays, const Context& context) {
  const int64_t longest = *std::max_element(arrays.sizes, arrays.sizes + Arrays<T>::kCount);
  launch("clear", clear_kernel<T>, ceil_div<int64_t>(longest, kThreads), context, arrays);
}

template <class T>
void dilate_backward(const Volume& volume, const Stencil& stencil, T sign, Features<T> grad, void* winners, T* grad_u,
                     T* grad_costs, const Context& context) {
  if (volume.size() == 0) return;
  const Shape shape(volume);
  const Window window(stencil);
  const WinnerMap map(winners, stencil);
  const Divisor runs = ceil_div(shape.grid.size, kThreads);
  if (context.deterministic)
    launch("gather", gather_kernel<T>, volume.batch * shape.entries * runs, context, shape, window, runs, grad, map,
           grad_u);
  const Slabs slabs(shape.entries, volume.batch * runs, context);
  for (int first = 0; first < window.taps; first += kSums / kFewestColumns) {
    Table table{first, std::min(kSums / kFewestColumns, window.taps - first), kWarp};
    while (table.taps * table.columns > kSums) table.columns /= 2;
    launch("scatter", scatter_kernel<T>, int64_t{shape.entries} * slabs.count, context, shape, window, runs, slabs,
           table, sign, grad, map, context.deterministic ? nullptr : grad_u, grad_costs);
  }
}

#define PDEGCNN_INSTANTIATE(T)                           \
  template void clear(const Arrays<T>&, const Context&); \
  template void dilate_backward(const Volume&, const Stencil&, T, Features<T>, void*, T*, T*, const Context&);
PDEGCNN_INSTANTIATE(float)
PDEGCNN_INSTANTIATE(double)

}  // namespace pdegcnn::cuda
