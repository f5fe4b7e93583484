// Output tensors that do not fault on every 4 KiB.
#pragma once

#include <ATen/ops/empty.h>
#include <sys/mman.h>

namespace pdegcnn::cpu {

inline at::Tensor allocate(at::IntArrayRef shape, at::ScalarType type) {
  at::Tensor tensor = at::empty(shape, type);
#ifdef MADV_HUGEPAGE
  constexpr uintptr_t kPage = 2 << 20;
  const uintptr_t start = reinterpret_cast<uintptr_t>(tensor.data_ptr());
  const uintptr_t first = (start + kPage - 1) & ~(kPage - 1), last = (start + tensor.nbytes()) & ~(kPage - 1);
  if (first < last) madvise(reinterpret_cast<void*>(first), last - first, MADV_HUGEPAGE);
#endif
  return tensor;
}

}  // namespace pdegcnn::cpu
