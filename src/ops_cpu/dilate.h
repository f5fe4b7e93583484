// Dilation of one tile of a channel. Erosion is the same on negated values.
//
// The tile lies in a PaddedLayout with −∞ outside the image. Loop order is depth, strip of rows, orientation, vector,
// tap; a block of kRows vectors stays in registers while its taps are tried from the cheapest up. `ceiling` bounds
// every value that a point's stencil can see, so once ceiling − cost beats the best so far in no lane, no later tap can
// either. Rounding is monotonic, which makes that exit exact.
//
// A candidate is sign · u − cost. That multiply-add rounds as a subtraction does, and on AMD's cores it leaves the
// adders to the maxima and comparisons, which have no other unit.
#pragma once

#include "taps.h"

namespace pdegcnn::cpu {

constexpr int kRows = 4;

// Where a dilation's results go. Index is void when winners are not recorded.
template <class T, class Index>
struct DilationOutput {
  Planes<T> values;
  Planes<std::conditional_t<std::is_void_v<Index>, char, Index>> winners;
  Planes<const T> upcoming;  // features of about the same extent that are used next, to prefetch during the search

  DilationOutput deeper(int z) const { return {values.deeper(z), winners.deeper(z), upcoming.deeper(z)}; }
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
  // `sign` is −1 for an erosion.
  Dilator(const PaddedLayout<T>& layout, const SortedTaps<T>& taps, T sign)
      : layout_(layout), taps_(taps), sign_(sign), tile_(layout.size(), Uncleared{}), ceilings_(2 * layout.stride) {}

  // Prepares to compute `rect`. The caller then writes `needed`, the part of the image that it reads, to the result.
  Planes<T> input(const Rect& rect, const Rect& needed) {
    const Rect written = needed.moved(-rect.y, -rect.x);
    if (!(written == written_)) tile_.fill(-sign_ * kInfinity<T>);
    written_ = written;
    rows_ = rect.rows;
    columns_ = rect.columns;
    return layout_.planes(tile_.data()).from(0, written.y, written.x);
  }

  template <class Index>
  void run(int64_t channel, const DilationOutput<T, Index>& out) {
    const T* ceilings = taps_.irregular(channel) || rows_ < kRows ? nullptr : ceiling();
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
  using V = Vec<T>;

  // to[i] = max of read(from[i + k · step]) over k < count, in whole vectors.
  template <class Read>
  static PDEGCNN_INLINE void running_maximum(const T* from, ptrdiff_t step, int count, ptrdiff_t length, T* to,
                                             Read read) {
    const auto visit = [&](ptrdiff_t i, auto vectors) __attribute__((always_inline)) {
      V top[vectors];
      for (int j = 0; j < vectors; ++j) top[j] = read(load<V>(from + i + j * kLanes<T>), j);
      for (int k = 1; k < count; ++k)
        for (int j = 0; j < vectors; ++j)
          top[j] = maximum(top[j], read(load<V>(from + i + j * kLanes<T> + k * step), j));
      for (int j = 0; j < vectors; ++j) store(to + i + j * kLanes<T>, top[j]);
    };
    ptrdiff_t i = 0;
    for (; i + 4 * kLanes<T> <= length; i += 4 * kLanes<T>) visit(i, std::integral_constant<int, 4>{});
    for (; i < length; i += kLanes<T>) visit(i, std::integral_constant<int, 1>{});
  }

  // The maximum over the stencil's extent and over all orientations: one grid that serves them all. Null if there is a
  // NaN.
  __attribute__((noinline)) const T* ceiling() {
    const Stencil& stencil = layout_.stencil;
    const ptrdiff_t pitch = layout_.pitch, slice = layout_.slice, span = (layout_.depth - 1) * slice + rows_ * pitch;
    const ptrdiff_t with_rows = span + (stencil.height - 1) * pitch + layout_.gap;
    T *first = ceilings_.data(), *second = first + layout_.stride;
    V squares[4] = {};  // whose sum is NaN only if a value is
    running_maximum(tile_.data(), layout_.stride, layout_.orientations, with_rows + (stencil.depth - 1) * slice, first,
                    [&, sign = sign_](V value, int j) { return squares[j] += value * value, sign * value; });
    if (std::isnan(sum_lanes(squares[0] + squares[1] + squares[2] + squares[3]))) return nullptr;
    const auto plain = [](V value, int) { return value; };
    if (stencil.depth > 1) {
      running_maximum(first, slice, stencil.depth, with_rows, second, plain);
      std::swap(first, second);
    }
    running_maximum(first, pitch, stencil.height, span + layout_.gap, second, plain);
    running_maximum(second + layout_.gap - stencil.width / 2, 1, stencil.width, span - layout_.gap, first, plain);
    return first;
  }

  // A Narrow tile's rows are shorter than a vector, whose spare lanes search the margin and are ignored.
  template <bool Narrow, class Index>
  __attribute__((noinline)) void search_pruned(int64_t channel, const T* tile, const T* ceilings,
                                               const DilationOutput<T, Index> out) const {
    const V sign = broadcast<V>(sign_);
    const ptrdiff_t pitch = layout_.pitch;
    const int rows = rows_, columns = columns_, orientations = layout_.orientations;
    PDEGCNN_FOR_BLOCKS (y, rows, kRows) {
      for (int o = 0; o < orientations; ++o) {
        const Tap<T>* cheapest = taps_.of(channel, o);
        PDEGCNN_FOR_BLOCKS (x, Narrow ? kLanes<T> : columns, kLanes<T>) {
          const T *here = tile + y * pitch + x, *ceiling = ceilings + y * pitch + x;
          const Tap<T>* tap = cheapest;
          const T* rows_at[kRows];
          V best[kRows];
          Mask<T> winner[kRows];
          PDEGCNN_UNROLL
          for (int r = 0; r < kRows; ++r) {
            best[r] = sign * load<V>(here + tap->offset + r * pitch) + tap->gain;
            rows_at[r] = opaque(here + r * pitch);
            winner[r] = broadcast<Mask<T>>(tap->index);
          }
          for (++tap;;) {
            PDEGCNN_UNROLL
            for (int k = 0; k < kTapsPerCheck; ++k, ++tap) {
              const ptrdiff_t offset = tap->offset;
              const V gain = broadcast<V>(tap->gain);
              const Mask<T> index = broadcast<Mask<T>>(tap->index);
              PDEGCNN_UNROLL
              for (int r = 0; r < kRows; ++r) {
                const V candidate = sign * load<V>(rows_at[r] + offset) + gain;
                if constexpr (!std::is_void_v<Index>) winner[r] = candidate > best[r] ? index : winner[r];
                best[r] = maximum(candidate, best[r]);
              }
            }
            auto open = load<V>(ceiling) + tap->gain > best[0];
            PDEGCNN_UNROLL
            for (int r = 1; r < kRows; ++r) open |= load<V>(ceiling + r * pitch) + tap->gain > best[r];
            if constexpr (Narrow) open &= lane_numbers<Mask<T>>() < columns;
            if (!any(open)) break;
          }
          PDEGCNN_UNROLL
          for (int r = 0; r < kRows; ++r) {
            prefetch(out.upcoming.origin, o * out.upcoming.stride + (y + r) * out.upcoming.pitch + x);
            if constexpr (Narrow) {
              store_front(out.values.at(o, y + r), best[r] * sign, columns);
              if constexpr (!std::is_void_v<Index>)
                store_front(out.winners.at(o, y + r), __builtin_convertvector(winner[r], Vec<Index, kLanes<T>>),
                            columns);
            } else {
              store(out.values.at(o, y + r, x), best[r] * sign);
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
          T best = sign_ * here[winner->offset] + winner->gain;
          for (const Tap<T>* tap = winner + 1; tap->gain != -kInfinity<T>; ++tap) {
            const T candidate = sign_ * here[tap->offset] + tap->gain;
            if (candidate > best || std::isnan(candidate)) best = candidate, winner = tap;
          }
          *out.values.at(o, y, x) = best * sign_;
          if constexpr (!std::is_void_v<Index>) *out.winners.at(o, y, x) = winner->index;
        }
      }
    }
  }

  const PaddedLayout<T>& layout_;
  const SortedTaps<T>& taps_;
  const T sign_;
  Scratch<T> tile_, ceilings_;
  Rect written_{};  // the tile is −∞ everywhere else, so it needs no refill while this stays the same
  int rows_ = 0, columns_ = 0;
};

}  // namespace pdegcnn::cpu
