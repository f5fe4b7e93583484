// Dilation of one tile of a channel. Erosion is the same on negated values.
//
// The tile lies in a PaddedLayout with −∞ outside the image. Loop order is depth, strip of rows, orientation, vector,
// tap; a block of kRows vectors stays in registers while its taps are tried from the cheapest up. `ceiling` bounds
// every value that a point's stencil can see, so once ceiling − cost beats the best so far in no lane, no later tap can
// either. Rounding is monotonic, which makes that exit exact.
#pragma once

#include <cmath>

#include "kernels.h"
#include "padded.h"

namespace pdegcnn::cpu {

constexpr int kRows = 4;
constexpr int kTapsPerCheck = 8;  // a mispredicted exit costs about as much as four taps

template <class T>
struct Tap {
  ptrdiff_t offset;
  T cost;
  IntLike<T> index;
};

// For each (channel, orientation), the taps in the order that breaks ties, followed by some that can never win.
template <class T>
class SortedTaps {
 public:
  SortedTaps(const T* costs, int64_t channels, const PaddedLayout<T>& layout)
      : orientations_(layout.orientations),
        slots_(layout.stencil.taps() + kTapsPerCheck + 1),
        taps_(costs ? channels * orientations_ * slots_ : 0),
        irregular_(channels) {
    if (!costs) return;
    const int count = layout.stencil.taps(), centre = layout.stencil.centre();
    const std::vector<ptrdiff_t> offsets = layout.offsets(count);
    parallel(channels, [&](Tasks& tasks) {
      std::vector<T> keys(round_up(count, kLanes<T>));
      std::vector<IntLike<T>> places(keys.size());
      for (int64_t channel; tasks.take(channel);) {
        for (int o = 0; o < orientations_; ++o) {
          const T* cost = costs + (channel * orientations_ + o) * count;
          // The centre moves to the front, so that position breaks ties.
          const auto tap_at = [&](int i) { return i == 0 ? centre : i - (i <= centre); };
          for (int i = 0; i < count; ++i) {
            keys[i] = std::isnan(cost[tap_at(i)]) ? -kInfinity<T> : cost[tap_at(i)];
            if (keys[i] == -kInfinity<T>) irregular_[channel] = true;
          }
          rank(keys.data(), count, places.data());
          Tap<T>* sorted = &taps_[(channel * orientations_ + o) * slots_];
          std::fill_n(sorted + count, slots_ - count, Tap<T>{0, kInfinity<T>, centre});
          for (int i = 0; i < count; ++i)
            sorted[places[i]] = {offsets[o * count + tap_at(i)], cost[tap_at(i)], tap_at(i)};
        }
      }
    });
  }

  const Tap<T>* of(int64_t channel, int o) const { return &taps_[(channel * orientations_ + o) * slots_]; }
  // Whether the channel has a cost that the pruned search cannot handle, such as NaN.
  bool irregular(int64_t channel) const { return irregular_[channel]; }

 private:
  // Each key's place in a stable sort. Counting has no branches to mispredict, and at this size beats std::sort.
  static void rank(const T* keys, int count, IntLike<T>* places) {
    using Indices = Vec<IntLike<T>>;
    const Indices lane = lane_numbers<Indices>();
    for (int i = 0; i < count; i += kLanes<T>) {
      const Vec<T> own = load<Vec<T>>(keys + i);
      Indices ahead = {};  // a true comparison is −1
      int j = 0;
      for (; j < i; ++j) ahead -= keys[j] <= own;
      for (; j < std::min(i + kLanes<T>, count); ++j) ahead -= (keys[j] < own) | ((keys[j] == own) & (lane > j - i));
      for (; j < count; ++j) ahead -= keys[j] < own;
      store(places + i, ahead);
    }
  }

  const int orientations_, slots_;
  std::vector<Tap<T>> taps_;
  std::vector<char> irregular_;
};

// Where a dilation's results go. Index is void when winners are not recorded.
template <class T, class Index>
struct DilationOutput {
  Planes<T> values;
  T sign;  // −1 to hand over to or from an erosion
  Planes<std::conditional_t<std::is_void_v<Index>, char, Index>> winners;
  Planes<const T> upcoming;  // features of about the same extent that are used next, to prefetch during the search

  DilationOutput deeper(int z) const { return {values.deeper(z), sign, winners.deeper(z), upcoming.deeper(z)}; }
};

template <class Indices, class Index>
PDEGCNN_INLINE void store_narrowed(const Indices (&rows)[kRows], Index* to, ptrdiff_t pitch) {
  constexpr int kCount = sizeof(Indices) / sizeof(rows[0][0]);
#if defined(__AVX2__) && !defined(__AVX512F__)
  if constexpr (sizeof(Indices) == 32 && kCount == 8 && sizeof(Index) == 1) {  // a third of what the compiler emits
    const __m256i bytes = _mm256_packus_epi16(_mm256_packus_epi32((__m256i)rows[0], (__m256i)rows[1]),
                                              _mm256_packus_epi32((__m256i)rows[2], (__m256i)rows[3]));
    const __m128i left = _mm256_castsi256_si128(bytes), right = _mm256_extracti128_si256(bytes, 1);
    const Vec<int64_t, 2> pairs[] = {(Vec<int64_t, 2>)_mm_unpacklo_epi32(left, right),
                                     (Vec<int64_t, 2>)_mm_unpackhi_epi32(left, right)};
    PDEGCNN_UNROLL
    for (int r = 0; r < kRows; ++r) store(to + r * pitch, int64_t{pairs[r / 2][r % 2]});
    return;
  }
#endif
  PDEGCNN_UNROLL
  for (int r = 0; r < kRows; ++r) store(to + r * pitch, __builtin_convertvector(rows[r], Vec<Index, kCount>));
}

template <class T>
class Dilator {
 public:
  Dilator(const PaddedLayout<T>& layout, const SortedTaps<T>& taps, bool used)
      : layout_(layout), taps_(taps), tile_(used ? layout.size() : 0), ceilings_(used ? 2 * layout.stride : 0) {}

  // Prepares to compute `rect`. The caller then writes `needed`, the part of the image that it reads, to the result.
  Planes<T> input(const Rect& rect, const Rect& needed) {
    const Rect written = needed.moved(-rect.y, -rect.x);
    if (!(written == written_)) tile_.fill(-kInfinity<T>);
    written_ = written;
    rows_ = rect.rows;
    columns_ = rect.columns;
    return layout_.planes(tile_.data()).from(0, written.y, written.x);
  }

  template <class Index>
  void run(int64_t channel, bool has_nan, const DilationOutput<T, Index>& out) {
    const T* ceilings = has_nan || rows_ < kRows ? nullptr : ceiling();
    for (int z = 0; z < layout_.depth; ++z) {
      const T* tile = layout_.planes(tile_.data()).deeper(z).origin;
      if (!ceilings) {
        search_all(channel, tile, out.deeper(z));
      } else if (columns_ < kLanes<T>) {
        search_pruned<true>(channel, tile, ceilings + z * layout_.slice, out.deeper(z));
      } else {
        search_pruned<false>(channel, tile, ceilings + z * layout_.slice, out.deeper(z));
      }
    }
  }

 private:
  // to[i] = max of from[i + k · step] over k < count. The last vector overlaps, so `to` must not be `from`.
  static void running_maximum(const T* from, ptrdiff_t step, int count, ptrdiff_t length, T* to) {
    constexpr int kStep = kLanes<T>;
    ptrdiff_t i = 0;
    for (; i + 4 * kStep <= length; i += 4 * kStep) {
      Vec<T> top[4];
      for (int j = 0; j < 4; ++j) top[j] = load<Vec<T>>(from + i + j * kStep);
      for (int k = 1; k < count; ++k)
        for (int j = 0; j < 4; ++j) top[j] = maximum(top[j], load<Vec<T>>(from + i + j * kStep + k * step));
      for (int j = 0; j < 4; ++j) store(to + i + j * kStep, top[j]);
    }
    for (; i < length; ++i) {
      to[i] = from[i];
      for (int k = 1; k < count; ++k) to[i] = maximum(to[i], from[i + k * step]);
    }
  }

  // The maximum over the stencil's extent and over all orientations: one grid that serves them all.
  const T* ceiling() {
    const Stencil& stencil = layout_.stencil;
    const ptrdiff_t pitch = layout_.pitch, slice = layout_.slice, span = (layout_.depth - 1) * slice + rows_ * pitch;
    const ptrdiff_t with_rows = span + (stencil.height - 1) * pitch + layout_.gap;
    T *first = ceilings_.data(), *second = first + layout_.stride;
    running_maximum(tile_.data(), layout_.stride, layout_.orientations, with_rows + (stencil.depth - 1) * slice, first);
    if (stencil.depth > 1) {
      running_maximum(first, slice, stencil.depth, with_rows, second);
      std::swap(first, second);
    }
    running_maximum(first, pitch, stencil.height, span + layout_.gap, second);
    running_maximum(second + layout_.gap - stencil.width / 2, 1, stencil.width, span - layout_.gap, first);
    return first;
  }

  // A Narrow tile's rows are shorter than a vector, whose spare lanes search the margin and are ignored.
  template <bool Narrow, class Index>
  __attribute__((noinline)) void search_pruned(int64_t channel, const T* tile, const T* ceilings,
                                               const DilationOutput<T, Index> out) const {
    using V = Vec<T>;
    using Indices = Vec<IntLike<T>>;
    const ptrdiff_t pitch = layout_.pitch;
    const int rows = rows_, columns = columns_, orientations = layout_.orientations;
    PDEGCNN_FOR_BLOCKS (y, rows, kRows) {
      for (int o = 0; o < orientations; ++o) {
        const Tap<T>* cheapest = taps_.of(channel, o);
        PDEGCNN_FOR_BLOCKS (x, Narrow ? kLanes<T> : columns, kLanes<T>) {
          const T *here = tile + y * pitch + x, *ceiling = ceilings + y * pitch + x;
          const Tap<T>* tap = cheapest;
          V best[kRows];
          Indices winner[kRows];
          PDEGCNN_UNROLL
          for (int r = 0; r < kRows; ++r) {
            best[r] = load<V>(here + tap->offset + r * pitch) - tap->cost;
            winner[r] = broadcast<Indices>(tap->index);
          }
          for (++tap;;) {
            PDEGCNN_UNROLL
            for (int k = 0; k < kTapsPerCheck; ++k, ++tap) {
              const T* source = here + tap->offset;
              const V cost = broadcast<V>(tap->cost);
              const Indices index = broadcast<Indices>(tap->index);
              PDEGCNN_UNROLL
              for (int r = 0; r < kRows; ++r) {
                const V candidate = load<V>(source + r * pitch) - cost;
                if constexpr (!std::is_void_v<Index>) winner[r] = candidate > best[r] ? index : winner[r];
                best[r] = maximum(candidate, best[r]);
              }
            }
            auto open = load<V>(ceiling) - tap->cost > best[0];
            PDEGCNN_UNROLL
            for (int r = 1; r < kRows; ++r) open |= load<V>(ceiling + r * pitch) - tap->cost > best[r];
            if constexpr (Narrow) open &= lane_numbers<Indices>() < columns;
            if (!any(open)) break;
          }
          PDEGCNN_UNROLL
          for (int r = 0; r < kRows; ++r) {
            prefetch(out.upcoming.origin, o * out.upcoming.stride + (y + r) * out.upcoming.pitch + x);
            if constexpr (Narrow) {
              store_front(out.values.at(o, y + r), best[r] * out.sign, columns);
              if constexpr (!std::is_void_v<Index>)
                store_front(out.winners.at(o, y + r), __builtin_convertvector(winner[r], Vec<Index, kLanes<T>>),
                            columns);
            } else {
              store(out.values.at(o, y + r, x), best[r] * out.sign);
            }
          }
          if constexpr (!Narrow && !std::is_void_v<Index>)
            store_narrowed(winner, out.winners.at(o, y, x), out.winners.pitch);
        }
      }
    }
  }

  // For tiles with a NaN, which must spread, and for those lower than a block.
  template <class Index>
  void search_all(int64_t channel, const T* tile, const DilationOutput<T, Index>& out) const {
    for (int o = 0; o < layout_.orientations; ++o) {
      for (int y = 0; y < rows_; ++y) {
        for (int x = 0; x < columns_; ++x) {
          const T* here = tile + y * layout_.pitch + x;
          const Tap<T>* winner = taps_.of(channel, o);
          T best = here[winner->offset] - winner->cost;
          for (const Tap<T>* tap = winner + 1; tap->cost != kInfinity<T>; ++tap) {
            const T candidate = here[tap->offset] - tap->cost;
            if (candidate > best || std::isnan(candidate)) best = candidate, winner = tap;
          }
          *out.values.at(o, y, x) = best * out.sign;
          if constexpr (!std::is_void_v<Index>) *out.winners.at(o, y, x) = winner->index;
        }
      }
    }
  }

  const PaddedLayout<T>& layout_;
  const SortedTaps<T>& taps_;
  Scratch<T> tile_, ceilings_;
  Rect written_{};  // the tile is −∞ everywhere else, so it needs no refill while this stays the same
  int rows_ = 0, columns_ = 0;
};

}  // namespace pdegcnn::cpu
