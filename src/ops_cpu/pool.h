// Memory that is recycled, for results and for scratch.
#pragma once

#include <cstddef>
#include <memory>

namespace pdegcnn::cpu {

// Uninitialised bytes that start on a cache line.
struct Allocation {
  void* data;
  size_t size;
  void* mapping;  // null if they come from the heap
};

struct GiveBack {
  void operator()(Allocation* allocation) const;
};

using Memory = std::unique_ptr<Allocation, GiveBack>;

// Throws std::bad_alloc if there is none.
Memory take_memory(size_t bytes);

}  // namespace pdegcnn::cpu
