// The tables of a shift from its velocity: the one kernel that knows geometry. In torch's operators, the same formula
// and its gradient are a hundred launches.
//
// A thread makes one (channel, orientation) of the tables, and a warp one channel of the gradient.
#include "device.cuh"

namespace pdegcnn::cuda {
namespace {

constexpr double kTurn = 6.283185307179586;
constexpr int kFar = 1 << 24;  // beyond any image, and exact in float32

// The chord of the arc exp(c) from orientation o, with c = −t · velocity. `position` is (orientations, y, x).
template <class T>
struct Arc {
  T forward, sideways, chord, chord_slope, cos, sin, position[3];

  __device__ Arc(const Flow<T>& flow, int64_t channel, int o) {
    const T* velocity = flow.velocity + 3 * channel;
    forward = -flow.t * velocity[0], sideways = -flow.t * velocity[1];
    const T turn = -flow.t * velocity[2], half = turn / 2, square = half * half;
    const bool small = std::abs(half) < T(0.02);
    chord = small ? 1 + square * (square / 120 - T(1) / 6) : std::sin(half) / half;
    chord_slope = small ? half * (square / 30 - T(1) / 3) : (std::cos(half) - chord) / half;
    const T angle = T(o * (kTurn / flow.orientations)) + half;
    cos = std::cos(angle), sin = std::sin(angle);
    position[0] = turn * T(flow.orientations / kTurn);
    position[1] = sin * (chord * forward) + cos * (chord * sideways);
    position[2] = cos * (chord * forward) - sin * (chord * sideways);
  }

  __device__ static bool upper(int corner, int axis) { return corner >> (2 - axis) & 1; }

  __device__ T share(int corner, int axis) const {
    const T fraction = position[axis] - std::floor(position[axis]);
    return upper(corner, axis) ? fraction : 1 - fraction;
  }

  __device__ int whole(int axis) const {
    const T value = std::floor(position[axis]);
    return value != value ? 0 : value < -kFar ? -kFar : value > kFar ? kFar : int(value);
  }
};

template <class T>
__global__ void PDEGCNN_BOUNDS table_kernel(int jobs, Flow<T> flow, int32_t* turns, int32_t* offsets, T* weights) {
  for (int job = blockIdx.x; job < jobs; job += gridDim.x) {
    const int64_t entry = int64_t{job} * kThreads + threadIdx.x, channel = entry / flow.orientations;
    if (channel >= flow.channels) continue;
    const Arc<T> arc(flow, channel, int(entry % flow.orientations));
    if (entry % flow.orientations == 0) turns[channel] = arc.whole(0);
    offsets[2 * entry] = arc.whole(1), offsets[2 * entry + 1] = arc.whole(2);
#pragma unroll
    for (int k = 0; k < 8; ++k) weights[8 * entry + k] = arc.share(k, 0) * arc.share(k, 1) * arc.share(k, 2);
  }
}

template <class T>
__global__ void PDEGCNN_BOUNDS table_backward_kernel(int jobs, Flow<T> flow, const T* grad_weights, T* grad_velocity) {
  for (int job = blockIdx.x; job < jobs; job += gridDim.x) {
    const int channel = job * kWarps + warp();
    if (channel >= flow.channels) continue;
    T totals[3] = {};
    for (int o = lane(); o < flow.orientations; o += kWarp) {
      const Arc<T> arc(flow, channel, o);
      const T* grad = grad_weights + 8 * (int64_t{channel} * flow.orientations + o);
      T pull[3] = {};  // the gradient of the position
#pragma unroll
      for (int k = 0; k < 8; ++k)
#pragma unroll
        for (int axis = 0; axis < 3; ++axis)
          pull[axis] +=
              (arc.upper(k, axis) ? grad[k] : -grad[k]) * arc.share(k, (axis + 1) % 3) * arc.share(k, (axis + 2) % 3);
      const T along = arc.cos * pull[2] + arc.sin * pull[1], across = arc.cos * pull[1] - arc.sin * pull[2];
      const T stretch = arc.forward * along + arc.sideways * across,
              twist = arc.forward * across - arc.sideways * along;
      totals[0] += arc.chord * along;
      totals[1] += arc.chord * across;
      totals[2] += pull[0] * T(flow.orientations / kTurn) + (arc.chord_slope * stretch + arc.chord * twist) / 2;
    }
#pragma unroll
    for (int axis = 0; axis < 3; ++axis)
      if (const T total = warp_sum(totals[axis]); lane() == 0) grad_velocity[3 * channel + axis] = -flow.t * total;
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
