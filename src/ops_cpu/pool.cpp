// Orientation scores are so large that malloc hands them back to the system, which then faults in and zeroes every page
// of the next one: that cost more than the arithmetic. The pool holds at most kMostIdle beyond what is in use now, and
// at most a quarter of that beyond the most that ever was.
#include "pool.h"

#include <sys/mman.h>

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <list>
#include <mutex>
#include <new>

namespace pdegcnn::cpu {
namespace {

constexpr size_t kHugePage = size_t{2} << 20, kMostIdle = size_t{512} << 20, kMostIdleAllocations = 256;
constexpr std::align_val_t kLine{64};

#ifdef __SANITIZE_ADDRESS__
constexpr size_t kSmallest = SIZE_MAX;  // the sanitizer can guard only what comes from malloc
#else
constexpr size_t kSmallest = size_t{64} << 10;
#endif

// A large one lies on huge pages. If all began at the start of one, the same point of different features would compete
// for one cache set, so each begins somewhere else in the first kStagger bytes.
constexpr size_t kStagger = size_t{64} << 10, kStaggerStep = 83 * 64;

Allocation* create(size_t size) {
  if (size < std::max(kHugePage, kSmallest)) return new Allocation{::operator new(size, kLine), size, nullptr};
  void* mapping = mmap(nullptr, size + kHugePage, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (mapping == MAP_FAILED) throw std::bad_alloc();
  char* pages = static_cast<char*>(mapping) + (-reinterpret_cast<uintptr_t>(mapping) & (kHugePage - 1));
#ifdef MADV_HUGEPAGE
  madvise(pages, size, MADV_HUGEPAGE);
#endif
  static std::atomic<size_t> count{0};
  return new Allocation{pages + count++ * kStaggerStep % kStagger, size, mapping};
}

void destroy(Allocation* allocation) {
  if (allocation->mapping) {
    munmap(allocation->mapping, allocation->size + kHugePage);
  } else {
    ::operator delete(allocation->data, kLine);
  }
  delete allocation;
}

class Pool {
 public:
  // Never destroyed, because tensors may outlive static objects.
  static Pool& instance() {
    static Pool* pool = new Pool;
    return *pool;
  }

  Allocation* take(size_t size) {
    const std::lock_guard<std::mutex> lock(mutex_);
    const auto idle = std::find_if(idle_.begin(), idle_.end(), [=](Allocation* one) { return one->size == size; });
    Allocation* found;
    if (idle != idle_.end()) {
      found = *idle;
      idle_.erase(idle);
      idle_bytes_ -= size;
    } else {
      // Different sizes are busy at different times, so a steady loop needs somewhat more than its peak.
      const size_t peak = std::max(peak_bytes_, used_bytes_ + size);
      shrink(peak + std::min(peak / 2, kMostIdle / 4) - (used_bytes_ + size));
      found = create(size);
      peak_bytes_ = peak;
    }
    used_bytes_ += size;
    return found;
  }

  void give(Allocation* allocation) {
    const std::lock_guard<std::mutex> lock(mutex_);
    idle_.push_front(allocation);  // the last one freed is the likeliest to be in cache
    idle_bytes_ += allocation->size;
    used_bytes_ -= allocation->size;
    shrink(kMostIdle);
  }

 private:
  void shrink(size_t bytes) {
    for (; idle_bytes_ > bytes || idle_.size() > kMostIdleAllocations; idle_.pop_back()) {
      idle_bytes_ -= idle_.back()->size;
      destroy(idle_.back());
    }
  }

  std::mutex mutex_;
  std::list<Allocation*> idle_;
  size_t idle_bytes_ = 0, used_bytes_ = 0, peak_bytes_ = 0;
};

}  // namespace

Memory take_memory(size_t bytes) {
  if (bytes < kSmallest) return Memory(create(bytes));
  const size_t size = bytes + kStagger, unit = size < kHugePage ? kSmallest : kHugePage;
  return Memory(Pool::instance().take((size + unit - 1) / unit * unit));
}

void GiveBack::operator()(Allocation* allocation) const {
  allocation->size < kSmallest ? destroy(allocation) : Pool::instance().give(allocation);
}

}  // namespace pdegcnn::cpu
