// What all kernels share: the shape of a block, access to features, and launching.
#pragma once

#include <cuda_bf16.h>
#include <cuda_fp16.h>

#include <algorithm>
#include <cmath>

#include "indices.cuh"

namespace pdegcnn::cuda {

constexpr int kWarp = 32, kWarps = 8, kThreads = kWarp * kWarps;
constexpr unsigned kAllLanes = 0xffffffffu;

// Four resident blocks are half of the warps of sm_80 and sm_90, and leave a thread 64 registers.
#define PDEGCNN_BOUNDS __launch_bounds__(kThreads, 4)

// The shared memory of sm_75 holds four blocks of the first size, which are all of its warps, or two of the second.
constexpr int kSharedBytes = 16 * 1024, kMostSharedBytes = 32 * 1024;

// A kernel's shared memory. Its size is fixed, so that the compiler can tell how many blocks are resident.
template <class Memory>
__device__ inline Memory& shared() {
  __shared__ Memory memory;
  return memory;
}

// Four numbers that one instruction loads.
template <class T>
struct alignas(16) Quad {
  T values[4];
};

__device__ inline int lane() { return threadIdx.x % kWarp; }
__device__ inline int warp() { return threadIdx.x / kWarp; }

__device__ inline float load(const __half* element) { return __half2float(*element); }
__device__ inline float load(const __nv_bfloat16* element) { return __bfloat162float(*element); }
__device__ inline void store(__half* element, float value) { *element = __float2half(value); }
__device__ inline void store(__nv_bfloat16* element, float value) { *element = __float2bfloat16(value); }

template <class T>
__device__ inline T load(const T* element) {
  return *element;
}

template <class T>
__device__ inline void store(T* element, T value) {
  *element = value;
}

// Calls use(pointer to that element), so that many loads or stores share one branch on the storage.
template <class T, class Use>
__device__ inline auto from(const Features<T>& features, int64_t index, Use use) {
  if constexpr (sizeof(T) == 4) {
    if (features.storage == Storage::kHalf) return use(static_cast<__half*>(features.data) + index);
    if (features.storage == Storage::kBfloat16) return use(static_cast<__nv_bfloat16*>(features.data) + index);
  }
  return use(static_cast<T*>(features.data) + index);
}

template <class T>
__device__ inline T read(const Features<T>& features, int64_t index) {
  return from(features, index, [](const auto* element) { return load(element); });
}

template <class T>
__device__ inline void write(const Features<T>& features, int64_t index, T value) {
  from(features, index, [&](auto* element) { store(element, value); });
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

// The `items` that add to each of `owners` pieces of a table's gradient, dealt out to several blocks.
struct Slabs {
  static constexpr int kFewestItems = 8;  // that are worth a block's summing up
  int items;
  Divisor count;

  Slabs(int64_t owners, int64_t items, const Context& context)
      : items(narrow(items)),
        count(context.deterministic ? 1 : std::min(items / kFewestItems, context.most_blocks / (owners + !owners))) {}
};

// The kernel's first parameter is the number of jobs, through which its blocks stride.
template <class... Parameters, class... Arguments>
void launch(const char* name, void (*kernel)(int, Parameters...), int64_t jobs, const Context& context,
            Arguments... arguments) {
  if (jobs == 0) return;
  cudaLaunchConfig_t config = {};
  config.gridDim = dim3(unsigned(std::min<int64_t>(jobs, context.most_blocks)));
  config.blockDim = dim3(kThreads);
  config.stream = context.stream;
  check(cudaLaunchKernelEx(&config, kernel, narrow(jobs), arguments...), name);
}

}  // namespace pdegcnn::cuda
