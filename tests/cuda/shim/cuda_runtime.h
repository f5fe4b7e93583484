// Enough of CUDA to run the kernels' own source on a CPU.
//
// Each thread of a block is a fibre that runs until it must wait, so a warp runs as far ahead of the others as the
// barriers let it, and a missing barrier shows. Shared memory starts as NaN and ends at a page that faults.
// There is no call that waits, copies or allocates, so code that a CUDA graph could not capture does not compile.
#pragma once

#include <cstddef>
#include <cstdint>
#include <cstring>
#include <functional>

#define __global__
#define __device__
#define __host__
#define __launch_bounds__(threads, blocks)
// Makes device.cuh's `shared`, the one place that declares such memory, return the shim's.
#define __shared__               \
  return shim::shared<Memory>(); \
  static

struct dim3 {
  unsigned x;
  dim3(unsigned x = 1) : x(x) {}
};
extern dim3 threadIdx, blockIdx, gridDim;

extern "C" int shim_mutant;  // which of the tests' faults is switched on

using cudaStream_t = void*;
enum cudaError_t { cudaSuccess, cudaErrorInvalidConfiguration };
enum cudaDeviceAttr { cudaDevAttrMultiProcessorCount };

struct cudaLaunchConfig_t {
  dim3 gridDim, blockDim;
  cudaStream_t stream;
};

namespace shim {
extern bool deterministic;  // whether torch asked for that, when the operator was called
cudaError_t run(const cudaLaunchConfig_t& config, const std::function<void()>& kernel);
// Waits for all 32 lanes, and returns what each of them gave.
const uint64_t* exchange(unsigned mask, uint64_t value);
void note_atomic(const void* address);
// The same for every call of a block.
void* shared_bytes(size_t size);

template <class Memory>
Memory& shared() {
  return *static_cast<Memory*>(shared_bytes(sizeof(Memory)));
}

template <class T>
T from_lane(unsigned mask, T value, int lane) {
  uint64_t bits = 0;
  std::memcpy(&bits, &value, sizeof value);
  std::memcpy(&value, exchange(mask, bits) + lane, sizeof value);
  return value;
}
}  // namespace shim

template <class Kernel, class... Arguments>
cudaError_t cudaLaunchKernelEx(const cudaLaunchConfig_t* config, Kernel kernel, Arguments... arguments) {
  return shim::run(*config, [&] { kernel(arguments...); });
}

inline const char* cudaGetErrorString(cudaError_t) { return "invalid configuration"; }

// One processor keeps the grid small, so that blocks stride through their jobs.
inline cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr, int) { return *value = 1, cudaSuccess; }

cudaError_t cudaGetLastError();

bool __syncthreads_or(bool vote);
inline void __syncthreads() { __syncthreads_or(false); }
inline void __syncwarp() { shim::exchange(~0u, 0); }
inline unsigned __umulhi(unsigned a, unsigned b) { return uint64_t{a} * b >> 32; }

inline bool __any_sync(unsigned mask, bool vote) {
  const uint64_t* votes = shim::exchange(mask, vote);
  static const uint64_t none[32] = {};
  return std::memcmp(votes, none, sizeof none);
}

template <class T>
T __shfl_xor_sync(unsigned mask, T value, int distance) {
  return shim::from_lane(mask, value, (threadIdx.x % 32) ^ distance);
}

template <class T>
void atomicAdd(T* address, T value) {
  shim::note_atomic(address);
  *address += value;
}
