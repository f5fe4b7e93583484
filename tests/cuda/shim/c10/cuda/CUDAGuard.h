// Lets the real binding take CPU tensors.
#pragma once
#include <ATen/Context.h>
#include <cuda_runtime.h>
#include <torch/library.h>

#undef TORCH_LIBRARY_IMPL
#define TORCH_LIBRARY_IMPL(name, key, m)                                                                    \
  static void register_kernels(torch::Library&);                                                            \
  static const torch::detail::TorchLibraryInit registration(torch::Library::IMPL, &register_kernels, #name, \
                                                            c10::DispatchKey::CPU, __FILE__, __LINE__);     \
  void register_kernels(torch::Library& m)

namespace c10::cuda {
struct CUDAGuard {
  explicit CUDAGuard(Device) { shim::deterministic = at::globalContext().deterministicAlgorithms(); }
};
}  // namespace c10::cuda
