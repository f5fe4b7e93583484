// Convection, and its gradient.
//
// A point is made of two squares of 2×2 points. A block takes consecutive points of one entry, which share their
// weights. The eight reads of a warp are consecutive and overlap, so the cache serves them as well as a tile would.
#include "device.cuh"

namespace pdegcnn::cuda {
namespace {

constexpr int kRun = 4 * kThreads;  // the points of a job, over which a thread spreads the cost of reading the tables

// Where a square lies, seen from the point that it makes.
struct Square {
  Point step;        // to its first corner
  int64_t distance;  // the same, as a difference of indices
  int entry;         // whose weights it has

  // With a sign of 1, the a-th square that `own` reads. With −1, the one that reads `own` as its a-th, turned by half.
  template <class T>
  __device__ Square(const Shape& shape, const Shift<T>& tables, int own, int a, int sign) {
    const Box& grid = shape.grid;
    int channel = own, turn = 0;
    const int o = shape.orientations.take(channel);
    step.z = tables.in_depth ? sign * (clamp_offset(tables.steps[own], grid.depth) + a) : 0;
    if (!tables.in_depth)
      turn = shape.orientations.wrap(o + sign * (shape.orientations.wrap(tables.steps[channel]) + a)) - o;
    entry = sign > 0 ? own : own + turn;
    step.y = sign * clamp_offset(tables.offsets[2 * entry], grid.height) - (sign < 0);
    step.x = sign * clamp_offset(tables.offsets[2 * entry + 1], grid.width) - (sign < 0);
    distance = int64_t{turn} * grid.size + (int64_t{step.z} * grid.height + step.y) * grid.width + step.x;
  }

  // Its values for the point p, which is at `element`, with zeros outside the grid.
  template <class T, class Element>
  __device__ void gather(const Box& grid, Point p, const Element* element, T* values) const {
#pragma unroll
    for (int k = 0; k < 4; ++k)
      values[k] =
          grid.has(p + step + Point{0, k / 2, k % 2}) ? load(element + distance + k / 2 * grid.width + k % 2) : 0;
  }
};

template <class T>
__global__ void PDEGCNN_BOUNDS shift_kernel(int jobs, Shape shape, Divisor runs, Shift<T> tables, Features<T> u,
                                            Features<T> out) {
  for (int job = blockIdx.x; job < jobs; job += gridDim.x) {
    int image = job;
    const int begin = runs.take(image) * kRun, entry = shape.entries.take(image);
    const int end = begin + kRun < shape.grid.size ? begin + kRun : shape.grid.size;
    const int64_t start = shape.start(image, entry);
    const Square squares[2] = {{shape, tables, entry, 0, 1}, {shape, tables, entry, 1, 1}};
    T weights[8];
#pragma unroll
    for (int k = 0; k < 8; ++k) weights[k] = tables.weights[int64_t{entry} * 8 + k];
    from(u, start, [&](const auto* elements) {
#pragma unroll 1
      for (int point = begin + threadIdx.x; point < end; point += kThreads) {
        T values[8], sum = 0;
        squares[0].gather(shape.grid, shape.grid.point(point), elements + point, values);
        squares[1].gather(shape.grid, shape.grid.point(point), elements + point, values + 4);
#pragma unroll
        for (int k = 0; k < 8; ++k) sum += weights[k] * values[k];
        write(out, start + point, sum);
      }
    });
  }
}

// A gather. A job is a slab of the batch for one entry, and the only one to add to those eight weights' gradients
// unless there are several slabs.
template <class T>
__global__ void PDEGCNN_BOUNDS shift_backward_kernel(int jobs, Shape shape, Divisor runs, Slabs slabs, Shift<T> tables,
                                                     Features<T> grad, Features<T> u, Features<T> addend,
                                                     Features<T> grad_u, T* grad_weights) {
  T *weights = shared<T[8 + kWarps * 8]>(), *sums = weights + 8;
  for (int job = blockIdx.x; job < jobs; job += gridDim.x) {
    int entry = job;
    const int slab = slabs.count.take(entry);
    const Square squares[2] = {{shape, tables, entry, 0, -1}, {shape, tables, entry, 1, -1}};
    const int owner = threadIdx.x < 4 ? squares[0].entry : squares[1].entry;  // of the weight of this thread's number
    if (threadIdx.x < 8) weights[threadIdx.x] = tables.weights[int64_t{owner} * 8 + threadIdx.x];
    __syncthreads();  // the weights are staged
    T totals[8] = {};
    for (int item = slab; item < slabs.items; item += slabs.count) {
      int image = item;
      const int point = runs.take(image) * kThreads + threadIdx.x;
      if (point >= shape.grid.size) continue;
      const int64_t index = shape.start(image, entry) + point;
      const T value = read(u, index);
      T sum = addend.data ? read(addend, index) : T{0};
      from(grad, index, [&](const auto* element) {
#pragma unroll
        for (int a = 0; a < 2; ++a) {
          T upstream[4];
          squares[a].gather(shape.grid, shape.grid.point(point), element, upstream);
#pragma unroll
          for (int k = 0; k < 4; ++k) {  // the square is turned by half
            sum += weights[4 * a + k] * upstream[3 - k];
            totals[4 * a + k] += value * upstream[3 - k];
          }
        }
      });
      write(grad_u, index, sum);
    }
#pragma unroll
    for (int k = 0; k < 8; ++k) {
      const T total = warp_sum(totals[k]);
      if (lane() == 0) sums[warp() * 8 + k] = total;
    }
    __syncthreads();  // every warp's totals are written
    if (threadIdx.x < 8) atomicAdd(grad_weights + int64_t{owner} * 8 + threadIdx.x, sum_of_warps(sums, 8, threadIdx.x));
  }
}

}  // namespace

template <class T>
void shift(const Volume& volume, const Shift<T>& tables, Features<T> u, Features<T> out, const Context& context) {
  const Shape shape(volume);
  const Divisor runs = ceil_div(shape.grid.size, kRun);
  const int64_t entries = volume.channels * volume.orientations;
  launch("shift", shift_kernel<T>, volume.batch * entries * runs, context, shape, runs, tables, u, out);
}

template <class T>
void shift_backward(const Volume& volume, const Shift<T>& tables, Features<T> grad, Features<T> u, Features<T> addend,
                    Features<T> grad_u, T* grad_weights, const Context& context) {
  const Shape shape(volume);
  const Divisor runs = ceil_div(shape.grid.size, kThreads);
  const int64_t entries = volume.channels * volume.orientations;
  const Slabs slabs(entries, volume.batch * runs, context);
  launch("shift_backward", shift_backward_kernel<T>, entries * slabs.count, context, shape, runs, slabs, tables, grad,
         u, addend, grad_u, grad_weights);
}

#define PDEGCNN_INSTANTIATE(T)                                                                                         \
  template void shift(const Volume&, const Shift<T>&, Features<T>, Features<T>, const Context&);                       \
  template void shift_backward(const Volume&, const Shift<T>&, Features<T>, Features<T>, Features<T>, Features<T>, T*, \
                               const Context&);
PDEGCNN_INSTANTIATE(float)
PDEGCNN_INSTANTIATE(double)

}  // namespace pdegcnn::cuda
