// The scheduler behind cuda_runtime.h. It stops the process at a deadlock, and at any atomic addition that would make
// the result depend on the order of threads although torch asked for determinism.
#undef _FORTIFY_SOURCE  // its longjmp refuses to change stacks
#include <setjmp.h>
#include <sys/mman.h>
#include <ucontext.h>

#include <cstdio>
#include <cstdlib>
#include <unordered_set>
#include <utility>
#include <vector>

#include "cuda_runtime.h"

dim3 threadIdx, blockIdx, gridDim;

// For the tests, through ctypes.
extern "C" {
int shim_launches, shim_refuses_launches, shim_last_error;
int shim_mutant = std::getenv("SHIM_MUTANT") ? std::atoi(std::getenv("SHIM_MUTANT")) : -1;
}

cudaError_t cudaGetLastError() { return cudaError_t(std::exchange(shim_last_error, cudaSuccess)); }

namespace shim {

bool deterministic;

namespace {

constexpr size_t kStack = 64 * 1024, kGuard = 64 * 1024;
enum class State { kReady, kAtExchange, kAtBarrier, kDone };

struct Fibre {
  jmp_buf place;
  State state;
  unsigned exchanges;
  bool started = false;
};

Fibre fibres[1024];
jmp_buf scheduler;
uint64_t lanes[2][32];  // in turn, since a lane may give its next value before the others have read this one
const std::function<void()>* current_kernel;
std::unordered_set<const void*> added_to;
size_t shared_size;   // 0 until the block asks for its memory
bool votes, outcome;  // at the barrier that is being reached, and at the last one

[[noreturn]] void fail(const char* reason) {
  std::fprintf(stderr, "CUDA shim: %s\n", reason);
  std::abort();
}

void wait(State state) {
  Fibre& fibre = fibres[threadIdx.x];
  fibre.state = state;
  if (!_setjmp(fibre.place)) _longjmp(scheduler, 1);
}

void live() {
  for (;;) {
    (*current_kernel)();
    wait(State::kDone);
  }
}

// ucontext makes the stack. Later switches use _longjmp, which needs no system call.
__attribute__((noinline)) void resume(unsigned thread) {
  threadIdx.x = thread;
  if (_setjmp(scheduler)) return;
  Fibre& fibre = fibres[threadIdx.x];
  if (fibre.started) _longjmp(fibre.place, 1);
  fibre.started = true;
  static ucontext_t context;
  getcontext(&context);
  context.uc_stack.ss_sp = std::malloc(kStack);
  context.uc_stack.ss_size = kStack;
  makecontext(&context, live, 0);
  setcontext(&context);
}

// Returns the state that all its lanes end in.
State run_warp(unsigned first) {
  for (;;) {
    for (unsigned lane = 0; lane < 32; ++lane) resume(first + lane);
    const State state = fibres[first].state;
    for (unsigned lane = 0; lane < 32; ++lane)
      if (fibres[first + lane].state != state) fail("the lanes of a warp wait for different things");
    if (state != State::kAtExchange) return state;
  }
}

// Warps run forward in even blocks and backward in odd ones, so that a race shows whichever way it goes.
void run_block(unsigned threads) {
  for (unsigned thread = 0; thread < threads; ++thread) fibres[thread].exchanges = 0;
  for (State state = State::kReady; state != State::kDone;) {
    for (unsigned first = 0; first < threads; first += 32) {
      const State reached = run_warp(blockIdx.x % 2 ? threads - 32 - first : first);
      if (first > 0 && reached != state) fail("not all warps reach a barrier");
      state = reached;
    }
    outcome = std::exchange(votes, false);
  }
}

char* end_of_shared_memory() {
  char* memory =
      static_cast<char*>(mmap(nullptr, 2 * kGuard, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0));
  mprotect(memory + kGuard, kGuard, PROT_NONE);
  return memory + kGuard;
}

}  // namespace

cudaError_t run(const cudaLaunchConfig_t& config, const std::function<void()>& kernel) {
  if (config.gridDim.x == 0 || config.blockDim.x > 1024 || config.blockDim.x % 32 || shim_refuses_launches)
    return cudaError_t(shim_last_error = cudaErrorInvalidConfiguration);
  ++shim_launches;
  current_kernel = &kernel;
  gridDim = config.gridDim;
  added_to.clear();
  for (blockIdx.x = 0; blockIdx.x < gridDim.x; ++blockIdx.x) {
    shared_size = 0;
    run_block(config.blockDim.x);
  }
  return cudaSuccess;
}

void* shared_bytes(size_t size) {
  static char* const end = end_of_shared_memory();
  if (shared_size == 0) std::memset(end - size, 0xff, shared_size = size);
  if (size != shared_size) fail("a kernel has two pieces of shared memory");
  return end - size;
}

const uint64_t* exchange(unsigned mask, uint64_t value) {
  if (mask != 0xffffffffu) fail("only whole warps can vote");
  uint64_t* values = lanes[fibres[threadIdx.x].exchanges++ % 2];
  values[threadIdx.x % 32] = value;
  wait(State::kAtExchange);
  return values;
}

void note_atomic(const void* address) {
  if (deterministic && !added_to.insert(address).second)
    fail("two atomic additions to one address in deterministic mode");
}

}  // namespace shim

bool __syncthreads_or(bool vote) {
  shim::votes |= vote;
  shim::wait(shim::State::kAtBarrier);
  return shim::outcome;
}
