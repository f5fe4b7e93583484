// Recycles the memory of large results.
//
// Orientation scores are so large that malloc hands them back to the system, which then faults in and zeroes every page
// of the next one: that cost more than the arithmetic. The pool holds at most kMostIdle beyond what its tensors use
// now, and at most a quarter of that beyond the most that they ever used.
#include "allocate.h"

#include <ATen/EmptyTensor.h>
#include <c10/core/CPUAllocator.h>
#include <sys/mman.h>

#include <list>
#include <mutex>

namespace pdegcnn::cpu {
namespace {

constexpr size_t kHugePage = size_t{2} << 20, kMostIdle = size_t{512} << 20;

#ifdef __SANITIZE_ADDRESS__
constexpr size_t kSmallest = SIZE_MAX;  // the sanitizer can guard only what comes from malloc
#else
constexpr size_t kSmallest = kHugePage;
#endif

// A mapping with `size` usable bytes that start on a huge page.
struct Block {
  const size_t size;
  void* const mapping;

  explicit Block(size_t size)
      : size(size),
        mapping(mmap(nullptr, size + kHugePage, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0)) {
    TORCH_CHECK_WITH(OutOfMemoryError, mapping != MAP_FAILED, "cannot allocate ", size >> 20, " MiB");
#ifdef MADV_HUGEPAGE
    madvise(data(), size, MADV_HUGEPAGE);
#endif
  }
  Block(const Block&) = delete;
  ~Block() { munmap(mapping, size + kHugePage); }

  void* data() const { return static_cast<char*>(mapping) + (-reinterpret_cast<uintptr_t>(mapping) & (kHugePage - 1)); }
};

class Pool final : public c10::Allocator {
 public:
  // Never destroyed, because tensors may outlive static objects.
  static Pool& instance() {
    static Pool* pool = new Pool;
    return *pool;
  }

  c10::DataPtr allocate(size_t bytes) override {
    if (bytes < kSmallest) return c10::GetCPUAllocator()->allocate(bytes);
    Block* block = take((bytes + kHugePage - 1) & ~(kHugePage - 1));
    return {block->data(), block, [](void* block) { instance().give(static_cast<Block*>(block)); }, at::kCPU};
  }

  void copy_data(void* to, const void* from, size_t bytes) const override { default_copy_data(to, from, bytes); }

 private:
  Block* take(size_t size) {
    const std::lock_guard<std::mutex> lock(mutex_);
    for (auto block = idle_.begin(); block != idle_.end(); ++block) {
      if ((*block)->size != size) continue;
      Block* found = block->release();
      idle_.erase(block);
      idle_bytes_ -= size;
      used_bytes_ += size;
      return found;
    }
    peak_bytes_ = std::max(peak_bytes_, used_bytes_ + size);
    // Blocks of different sizes are busy at different times, so a steady loop needs somewhat more than its peak.
    shrink(peak_bytes_ + std::min(peak_bytes_ / 2, kMostIdle / 4) - (used_bytes_ + size));
    Block* block = new Block(size);
    used_bytes_ += size;
    return block;
  }

  void give(Block* block) {
    const std::lock_guard<std::mutex> lock(mutex_);
    idle_.emplace_front(block);  // the last one freed is the likeliest to be in cache
    idle_bytes_ += block->size;
    used_bytes_ -= block->size;
    shrink(kMostIdle);
  }

  void shrink(size_t bytes) {
    for (; idle_bytes_ > bytes; idle_.pop_back()) idle_bytes_ -= idle_.back()->size;
  }

  std::mutex mutex_;
  std::list<std::unique_ptr<Block>> idle_;
  size_t idle_bytes_ = 0, used_bytes_ = 0, peak_bytes_ = 0;
};

}  // namespace

at::Tensor allocate(at::IntArrayRef shape, at::ScalarType type) {
  return at::detail::empty_generic(shape, &Pool::instance(), c10::DispatchKeySet(c10::DispatchKey::CPU), type,
                                   std::nullopt);
}

}  // namespace pdegcnn::cpu
