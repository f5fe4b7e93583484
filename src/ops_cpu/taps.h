// A stencil's taps, in the order in which a search tries them.
#pragma once

#include <cmath>

#include "kernels.h"
#include "padded.h"

namespace pdegcnn::cpu {

constexpr int kTapsPerCheck = 8;  // a mispredicted exit costs about as much as that many

template <class T>
struct Tap {
  T gain;  // minus the cost
  IntLike<T> index;
  ptrdiff_t offset;
};

// For each (channel, orientation), the taps in the order that breaks ties, followed by some that can never win.
template <class T>
class SortedTaps {
 public:
  SortedTaps(const T* costs, int64_t channels, const PaddedLayout<T>& layout)
      : orientations_(layout.orientations),
        slots_(layout.stencil.taps() + kTapsPerCheck + 1),
        taps_(costs ? channels * orientations_ * slots_ : 0, Uncleared{}),
        irregular_(channels) {
    if (!costs) return;
    const int count = layout.stencil.taps(), centre = layout.stencil.centre();
    const std::vector<ptrdiff_t> offsets = layout.offsets(count);
    parallel(channels, [&](Tasks& tasks) {
      std::vector<Key> keys(round_up(count, kAtOnce * kLanes<T>)), places(keys.size());
      for (int64_t channel; tasks.take(channel);) {
        for (int o = 0; o < orientations_; ++o) {
          const T* cost = costs + (channel * orientations_ + o) * count;
          // The centre moves to the front, so that position breaks ties.
          const auto tap_at = [&](int i) { return i == 0 ? centre : i - (i <= centre); };
          keys[0] = key(cost[centre]);
          for (int i = 0; i < centre; ++i) keys[i + 1] = key(cost[i]);
          for (int i = centre + 1; i < count; ++i) keys[i] = key(cost[i]);
          rank(keys.data(), count, places.data());
          Tap<T>* sorted = taps_.data() + (channel * orientations_ + o) * slots_;
          std::fill_n(sorted + count, slots_ - count, Tap<T>{-kInfinity<T>, centre, 0});
          for (int i = 0; i < count; ++i)
            sorted[places[i]] = {-cost[tap_at(i)], tap_at(i), offsets[o * count + tap_at(i)]};
          if (!(sorted->gain < kInfinity<T>)) irregular_[channel] = true;
        }
      }
    });
  }

  const Tap<T>* of(int64_t channel, int o) const { return taps_.data() + (channel * orientations_ + o) * slots_; }
  // Whether the channel has a cost that the pruned search cannot handle, such as NaN.
  bool irregular(int64_t channel) const { return irregular_[channel]; }

 private:
  using Key = IntLike<T>;
  static constexpr int kAtOnce = 4;

  // An integer in the order of the costs, with NaN first. Integers compare twice as fast.
  static Key key(T cost) {
    const T value = cost == cost ? cost : -kInfinity<T>;
    const Key bits = load<Key>(&value);
    return bits < 0 ? -(bits & std::numeric_limits<Key>::max()) : bits;
  }

  // Each key's place in a stable sort. Counting has no branches to mispredict, and at this size beats std::sort.
  static void rank(const Key* keys, int count, Key* places) {
    for (int i = 0; i < count; i += kAtOnce * kLanes<T>) {
      Mask<T> bound[kAtOnce], ahead[kAtOnce] = {};  // a true comparison is −1
      for (int v = 0; v < kAtOnce; ++v) bound[v] = load<Mask<T>>(keys + i + v * kLanes<T>) + 1;
      const auto meet = [&](int j) {
        for (int v = 0; v < kAtOnce; ++v) ahead[v] -= keys[j] < bound[v];
      };
      int j = 0;
      for (; j < i; ++j) meet(j);
      PDEGCNN_UNROLL
      for (int v = 0; v < kAtOnce; ++v) {
        for (int lane = 0; lane < kLanes<T> && j < count; ++lane, ++j) {
          bound[v] += lane_numbers<Mask<T>>() == lane;  // from its own position on, an equal key is behind it
          meet(j);
        }
      }
      for (; j < count; ++j) meet(j);
      for (int v = 0; v < kAtOnce; ++v) store(places + i + v * kLanes<T>, ahead[v]);
    }
  }

  const int orientations_, slots_;
  Scratch<Tap<T>> taps_;
  std::vector<char> irregular_;
};

}  // namespace pdegcnn::cpu
