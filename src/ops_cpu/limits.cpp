// The most that this machine can do of a dilation's arithmetic, for `pdegcnn bench` to compare with.
#include "kernels.h"
#include "simd.h"

namespace pdegcnn::cpu {

int64_t add_max_burst(int64_t threads, int64_t rounds) {
  constexpr int kChains = 12;  // independent, and all in registers
  parallel(threads, [&](Tasks& tasks) {
    for (int64_t task; tasks.take(task);) {
      volatile float opaque = task;
      const Vec<float> step = broadcast<Vec<float>>(opaque), floor = step - 1;
      Vec<float> chains[kChains];
      for (Vec<float>& chain : chains) chain = broadcast<Vec<float>>(opaque);
      for (int64_t round = 0; round < rounds; ++round) {
        PDEGCNN_UNROLL
        for (int i = 0; i < kChains; ++i) chains[i] = maximum(chains[i] - step, floor);
      }
      for (const Vec<float>& chain : chains) opaque = sum_lanes(chain);
    }
  });
  return threads * rounds * kChains * kLanes<float>;
}

}  // namespace pdegcnn::cpu
