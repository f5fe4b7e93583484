// What all kernels share: the shape of a block, access to features, and launching.
#pragma once

#include <cuda_bf16.h>
#include <cuda_fp16.h>

#include <algorithm>
#include <cmath>

#include "kernels.h"

namespace pdegcnn::cuda {

// A block covers a tile of kWarps rows, with one warp to a row, so that a warp reads consecutive addresses.
constexpr int kWarp = 32, kWarps = 8, kThreads = kWarp * kWarps;
constexpr unsigned kAllLanes = 0xffffffffu;
constexpr size_t kSharedBytes = 48 * 1024;  // what every GPU gives a block without being asked

// Asking for only three resident blocks leaves ptxas enough registers not to spill.
#define PDEGCNN_BOUNDS __launch_bounds__(kThreads, 3)

extern __shared__ double shared_memory[];

template <class T>
__device__ inline T* shared() {
  return reinterpret_cast<T*>(shared_memory);
}

__device__ inline int lane() { return threadIdx.x % kWarp; }
__device__ inline int warp() { return threadIdx.x / kWarp; }

template <class T>
__device__ inline T read(const Features<T>& features, int64_t index) {
  if constexpr (sizeof(T) == 4) {
    if (features.storage == Storage::kHalf) return __half2float(static_cast<const __half*>(features.data)[index]);
    if (features.storage == Storage::kBfloat16)
      return __bfloat162float(static_cast<const __nv_bfloat16*>(features.data)[index]);
  }
  return static_cast<const T*>(features.data)[index];
}

template <class T>
__device__ inline void write(const Features<T>& features, int64_t index, T value) {
  if (sizeof(T) == 4 && features.storage == Storage::kHalf) {
    static_cast<__half*>(features.data)[index] = __float2half(float(value));
  } else if (sizeof(T) == 4 && features.storage == Storage::kBfloat16) {
    static_cast<__nv_bfloat16*>(features.data)[index] = __float2bfloat16(float(value));
  } else {
    static_cast<T*>(features.data)[index] = value;
  }
}

__device__ inline bool inside(const Volume& volume, int y, int x) {
  return y >= 0 && y < volume.height && x >= 0 && x < volume.width;
}

// The index of a point of a plane, with planes counted through the whole batch.
__device__ inline int64_t at(const Volume& volume, int64_t plane, int y, int x) {
  return plane * volume.plane() + (y * volume.width + x);
}

// A plane that is counted through the whole batch, in its parts.
struct Place {
  int64_t first;  // of its channel's planes
  int channel;
  Plane plane;
};

__device__ inline Place place_of(const Volume& volume, int64_t plane) {
  const int count = volume.orientations * volume.depth, own = int(plane % count);
  return {plane - own, int(plane / count % volume.channels), {own / volume.depth, own % volume.depth}};
}

// The index of a point in the channel whose planes start at `first`, or −1 outside the volume.
__device__ inline int64_t find(const Volume& volume, int64_t first, Plane plane, int y, int x) {
  return volume.has(plane) && inside(volume, y, x) ? at(volume, first + plane.o * volume.depth + plane.z, y, x) : -1;
}

// The same for the point that a tap reads.
__device__ inline int64_t find(const Volume& volume, const Stencil& stencil, int tap, const Place& place, int y,
                               int x) {
  const Plane source{stencil.source(place.plane.o, stencil.layer(tap), volume.orientations),
                     place.plane.z + stencil.slice(tap) - stencil.depth / 2};
  return find(volume, place.first, source, y + stencil.row(tap) - stencil.height / 2,
              x + stencil.column(tap) - stencil.width / 2);
}

// Which plane, counted through the whole batch, is that `slice` of the batch in one (channel, orientation).
__device__ inline int64_t plane_of(const Volume& volume, int64_t slice, int64_t entry) {
  return (slice / volume.depth * volume.channels * volume.orientations + entry) * volume.depth + slice % volume.depth;
}

// Every lane gets the total, summed in a fixed order.
template <class T>
__device__ inline T warp_sum(T value) {
  for (int distance = kWarp / 2; distance > 0; distance /= 2) value += __shfl_xor_sync(kAllLanes, value, distance);
  return value;
}

// The sum of one column of a table in shared memory that has a row for each warp.
template <class T>
__device__ inline T sum_of_warps(const T* sums, int columns, int column) {
  T total = 0;
  for (int w = 0; w < kWarps; ++w) total += sums[w * columns + column];
  return total;
}

struct Tiles {
  int across, count;

  explicit Tiles(const Volume& volume)
      : across(ceil_div(volume.width, kWarp)), count(across * ceil_div(volume.height, kWarps)) {}
  __device__ int top(int tile) const { return tile / across * kWarps; }
  __device__ int left(int tile) const { return tile % across * kWarp; }
};

// Into how many blocks to cut the `items` that add to each of `owners` pieces of a table's gradient.
inline int slabs_for(int64_t owners, int64_t items, const Context& context) {
  if (context.deterministic || owners == 0) return 1;
  return int(std::max<int64_t>(1, std::min<int64_t>(items, context.most_blocks / owners)));
}

// The kernel's first parameter is the number of jobs, through which its blocks stride.
template <class... Parameters, class... Arguments>
void launch(const char* name, void (*kernel)(int64_t, Parameters...), int64_t jobs, size_t shared_bytes,
            const Context& context, Arguments... arguments) {
  if (jobs == 0) return;
  cudaLaunchConfig_t config = {};
  config.gridDim = dim3(unsigned(std::min<int64_t>(jobs, context.most_blocks)));
  config.blockDim = dim3(kThreads);
  config.dynamicSmemBytes = shared_bytes;
  config.stream = context.stream;
  check(cudaLaunchKernelEx(&config, kernel, jobs, arguments...), name);
}

}  // namespace pdegcnn::cuda
