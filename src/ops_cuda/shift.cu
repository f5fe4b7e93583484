// Convection on its own, and its gradient.
//
// A thread makes one point, and a block 256 consecutive points of one plane, which share their weights.
#include "shift.cuh"

namespace pdegcnn::cuda {
namespace {

template <class T>
__global__ void PDEGCNN_BOUNDS shift_kernel(int64_t jobs, Volume volume, int runs, Shift<T> tables, Features<T> u,
                                            Features<T> out) {
  for (int64_t job = blockIdx.x; job < jobs; job += gridDim.x) {
    const int64_t plane = job / runs;
    const int point = int(job % runs) * kThreads + threadIdx.x;
    if (point >= volume.plane()) continue;
    write(out, plane * volume.plane() + point,
          shifted(volume, tables, u, place_of(volume, plane), point / volume.width, point % volume.width));
  }
}

// A gather: a plane was read by two of the output. A job is a slab of the batch for one (channel, orientation), and the
// only one to add to those eight weights' gradients unless there are several slabs.
template <class T>
__global__ void PDEGCNN_BOUNDS shift_backward_kernel(int64_t jobs, Volume volume, int runs, int slabs, Shift<T> tables,
                                                     Features<T> grad, Features<T> u, Features<T> grad_u,
                                                     T* grad_weights) {
  const int orientations = volume.orientations;
  for (int64_t job = blockIdx.x; job < jobs; job += gridDim.x) {
    const int owner = int(job / slabs), channel = owner / orientations, o = owner % orientations;
    Plane readers[2];  // of the plane at depth 0
    int entries[2], dy[2], dx[2];
#pragma unroll
    for (int a = 0; a < 2; ++a) {
      readers[a] = tables.step(volume, channel, {o, 0}, a, -1);
      entries[a] = owner - o + readers[a].o;
      dy[a] = clamp_offset(tables.offsets[2 * entries[a]], volume.height);
      dx[a] = clamp_offset(tables.offsets[2 * entries[a] + 1], volume.width);
    }
    T totals[8] = {};
    for (int64_t item = job % slabs; item < volume.batch * volume.depth * runs; item += slabs) {
      const int64_t plane = plane_of(volume, item / runs, owner);
      const int z = int(plane % volume.depth), point = int(item % runs) * kThreads + threadIdx.x;
      if (point >= volume.plane()) continue;
      const int64_t index = plane * volume.plane() + point, first = plane - o * volume.depth - z;
      const T value = read(u, index);
      T sum = 0;
#pragma unroll
      for (int k = 0; k < 8; ++k) {
        const int y = point / volume.width - dy[k / 4] - k / 2 % 2, x = point % volume.width - dx[k / 4] - k % 2;
        const int64_t reader = find(volume, first, {readers[k / 4].o, readers[k / 4].z + z}, y, x);
        const T g = reader < 0 ? T{0} : read(grad, reader);
        sum += tables.weights[8 * entries[k / 4] + k] * g;
        totals[k] += value * g;
      }
      write(grad_u, index, sum);
    }
#pragma unroll
    for (int k = 0; k < 8; ++k) {
      const T total = warp_sum(totals[k]);
      if (lane() == 0) shared<T>()[warp() * 8 + k] = total;
    }
    __syncthreads();  // every warp's totals are written
    if (const int k = threadIdx.x; k < 8)
      atomicAdd(grad_weights + 8 * (k < 4 ? entries[0] : entries[1]) + k, sum_of_warps(shared<T>(), 8, k));
    __syncthreads();  // and read, before the next job writes them
  }
}

int runs_of(const Volume& volume) { return int(ceil_div<int64_t>(volume.plane(), kThreads)); }

}  // namespace

template <class T>
void shift(const Volume& volume, const Shift<T>& tables, Features<T> u, Features<T> out, const Context& context) {
  const int runs = runs_of(volume);
  launch("shift", shift_kernel<T>, volume.planes() * runs, 0, context, volume, runs, tables, u, out);
}

template <class T>
void shift_backward(const Volume& volume, const Shift<T>& tables, Features<T> grad, Features<T> u, Features<T> grad_u,
                    T* grad_weights, const Context& context) {
  const int64_t owners = volume.channels * volume.orientations;
  const int runs = runs_of(volume), slabs = slabs_for(owners, volume.batch * volume.depth * runs, context);
  launch("shift_backward", shift_backward_kernel<T>, owners * slabs, kWarps * 8 * sizeof(T), context, volume, runs,
         slabs, tables, grad, u, grad_u, grad_weights);
}

#define PDEGCNN_INSTANTIATE(T)                                                                            \
  template void shift(const Volume&, const Shift<T>&, Features<T>, Features<T>, const Context&);          \
  template void shift_backward(const Volume&, const Shift<T>&, Features<T>, Features<T>, Features<T>, T*, \
                               const Context&);
PDEGCNN_INSTANTIATE(float)
PDEGCNN_INSTANTIATE(double)

}  // namespace pdegcnn::cuda
