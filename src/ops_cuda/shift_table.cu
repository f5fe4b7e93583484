// The tables of a shift from its velocity.
//
// A thread makes one (channel, orientation) of the tables, and a warp one channel of the gradient.
#include "device.cuh"

namespace pdegcnn::cuda {
namespace {

template <class T>
__global__ void PDEGCNN_BOUNDS table_kernel(int jobs, Flow<T> flow, int32_t* turns, int32_t* offsets, T* weights) {
  for (int job = blockIdx.x; job < jobs; job += gridDim.x) {
    const int64_t entry = int64_t{job} * kThreads + threadIdx.x, channel = entry / flow.orientations;
    if (channel >= flow.channels) continue;
    Arc<T>(flow, channel, int(entry % flow.orientations)).write(turns, offsets, weights);
  }
}

template <class T>
__global__ void PDEGCNN_BOUNDS table_backward_kernel(int jobs, Flow<T> flow, const T* grad_weights, T* grad_velocity) {
  for (int job = blockIdx.x; job < jobs; job += gridDim.x) {
    const int channel = job * kWarps + warp();
    if (channel >= flow.channels) continue;
    T totals[3] = {};
    for (int o = lane(); o < flow.orientations; o += kWarp) Arc<T>(flow, channel, o).pull_back(grad_weights, totals);
#pragma unroll
    for (int axis = 0; axis < 3; ++axis)
      if (const T total = warp_sum(totals[axis]); lane() == 0) grad_velocity[3 * channel + axis] = total;
  }
}

}  // namespace

template <class T>
void shift_table(const Flow<T>& flow, int32_t* turns, int32_t* offsets, T* weights, const Context& context) {
  launch("shift_table", table_kernel<T>, ceil_div<int64_t>(flow.channels * flow.orientations, kThreads), context, flow,
         turns, offsets, weights);
}

template <class T>
void shift_table_backward(const Flow<T>& flow, const T* grad_weights, T* grad_velocity, const Context& context) {
  launch("shift_table_backward", table_backward_kernel<T>, ceil_div<int64_t>(flow.channels, kWarps), context, flow,
         grad_weights, grad_velocity);
}

#define PDEGCNN_INSTANTIATE(T)                                                       \
  template void shift_table(const Flow<T>&, int32_t*, int32_t*, T*, const Context&); \
  template void shift_table_backward(const Flow<T>&, const T*, T*, const Context&);
PDEGCNN_INSTANTIATE(float)
PDEGCNN_INSTANTIATE(double)

}  // namespace pdegcnn::cuda
