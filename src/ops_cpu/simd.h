// Vectors through the GCC and Clang vector extension: one source for AVX-512, AVX2, SSE2 and NEON.
#pragma once

#include <cstddef>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>

#if defined(__SSE2__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

// Defining this by hand runs the logic of a wider machine on a narrower one.
#ifndef PDEGCNN_VECTOR_BYTES
#if defined(__AVX512F__)
#define PDEGCNN_VECTOR_BYTES 64
#elif defined(__AVX2__)
#define PDEGCNN_VECTOR_BYTES 32
#else
#define PDEGCNN_VECTOR_BYTES 16
#endif
#endif

#define PDEGCNN_INLINE inline __attribute__((always_inline))
#define PDEGCNN_UNROLL _Pragma("GCC unroll 16")

namespace pdegcnn::cpu {

template <class T>
constexpr int kLanes = PDEGCNN_VECTOR_BYTES / sizeof(T);

// The values in a cache line.
template <class T>
constexpr int kLine = 64 / sizeof(T);

template <class T>
constexpr T kInfinity = std::numeric_limits<T>::infinity();

template <class T, int Lanes>
struct VectorOf {
  typedef T type __attribute__((vector_size(Lanes * sizeof(T))));
};

template <class T, int Lanes = kLanes<T>>
using Vec = typename VectorOf<T, Lanes>::type;

// Integers as wide as T, which is what comparing two vectors gives.
template <class T>
using IntLike = std::conditional_t<sizeof(T) == 4, int32_t, int64_t>;

template <class V, class T>
PDEGCNN_INLINE V load(const T* from) {
  V value;
  std::memcpy(&value, from, sizeof value);
  return value;
}

template <class V, class T>
PDEGCNN_INLINE void store(T* to, V value) {
  std::memcpy(to, &value, sizeof value);
}

// Stores only the first `count` lanes, where that is fewer than all.
template <class V, class T>
PDEGCNN_INLINE void store_front(T* to, V value, int count) {
#if defined(__AVX512BW__) && defined(__AVX512VL__)
  const uint64_t bytes = (uint64_t{1} << count * sizeof(T)) - 1;
  if constexpr (sizeof value == 64) return _mm512_mask_storeu_epi8(to, bytes, (__m512i)value);
  if constexpr (sizeof value == 16) return _mm_mask_storeu_epi8(to, bytes, (__m128i)value);
#endif
  std::memcpy(to, &value, count * sizeof(T));
}

// 0, 1, 2 and so on.
template <class V>
PDEGCNN_INLINE V lane_numbers() {
  V lane = {};
  for (size_t i = 0; i < sizeof lane / sizeof lane[0]; ++i) lane[i] = i;
  return lane;
}

// What comparing two vectors gives: −1 in the lanes that are chosen.
template <class T>
using Mask = Vec<IntLike<T>>;

// The lanes of a vector at `first` that lie in [0, count).
template <class T>
PDEGCNN_INLINE Mask<T> lanes_within(int first, int count) {
  const Mask<T> lane = lane_numbers<Mask<T>>() + first;
  return (lane >= 0) & (lane < count);
}

// Zero in the other lanes, whose addresses need not be valid.
template <class T>
PDEGCNN_INLINE Vec<T> load_where(const T* from, Mask<T> mask) {
#if defined(__AVX512DQ__) && PDEGCNN_VECTOR_BYTES == 64
  return (Vec<T>)_mm512_maskz_loadu_ps(_mm512_movepi32_mask((__m512i)mask), from);
#elif defined(__AVX2__) && PDEGCNN_VECTOR_BYTES == 32
  return (Vec<T>)_mm256_maskload_ps(reinterpret_cast<const float*>(from), (__m256i)mask);
#else
  Vec<T> value;
  PDEGCNN_UNROLL
  for (int lane = 0; lane < kLanes<T>; ++lane) value[lane] = mask[lane] ? from[lane] : T{};
  return value;
#endif
}

// The address need not be valid.
template <class T>
PDEGCNN_INLINE void prefetch(const T* base, ptrdiff_t offset) {
  __builtin_prefetch(reinterpret_cast<const void*>(reinterpret_cast<uintptr_t>(base) + offset * sizeof(T)), 0, 2);
}

template <int Count, class T>
PDEGCNN_INLINE void prefetch_points(const T* base, ptrdiff_t offset) {
  for (int i = 0; i < Count; i += kLine<T>) prefetch(base, offset + i);
}

template <class V, class T>
PDEGCNN_INLINE V broadcast(T value) {
  return value - V{};
}

// Keeps a loaded value in its register. The compiler would rather read it from memory again for each use.
template <class V>
PDEGCNN_INLINE V held(V value) {
#if defined(__SSE2__)
  if constexpr (sizeof value <= __BIGGEST_ALIGNMENT__) asm("" : "+v"(value));
#endif
  return value;
}

// Keeps an address in its register. The compiler would rather work it out again from another for each use.
template <class T>
PDEGCNN_INLINE T* opaque(T* address) {
  asm("" : "+r"(address));
  return address;
}

// `b` wherever the two are equal or unordered.
template <class V>
PDEGCNN_INLINE V maximum(V a, V b) {
  return a > b ? a : b;
}

// What a ReLU lets through of a gradient, given its result. As in torch, a NaN lets it through.
template <class V>
PDEGCNN_INLINE V gated(V gradient, V result) {
  return result <= V{} ? V{} : gradient;
}

template <class Mask>
PDEGCNN_INLINE bool any(Mask mask) {
#if defined(__AVX512F__)
  if constexpr (sizeof mask == 64) return _mm512_test_epi32_mask((__m512i)mask, (__m512i)mask);
#endif
#if defined(__AVX2__)
  if constexpr (sizeof mask == 32) return _mm256_movemask_ps((__m256)mask);
#endif
#if defined(__SSE2__)
  if constexpr (sizeof mask == 16) return _mm_movemask_ps((__m128)mask);
#elif defined(__aarch64__)
  if constexpr (sizeof mask == 16) return vmaxvq_u32((uint32x4_t)mask);
#endif
  bool found = false;
  for (size_t lane = 0; lane < sizeof mask / sizeof mask[0]; ++lane) found |= mask[lane] != 0;
  return found;
}

// The compiler finds the maximum instruction by itself only when the comparison has no other use.
#if defined(__AVX2__)
PDEGCNN_INLINE Vec<float, 8> maximum(Vec<float, 8> a, Vec<float, 8> b) { return _mm256_max_ps(a, b); }
#endif
#if defined(__SSE2__)
PDEGCNN_INLINE Vec<float, 4> maximum(Vec<float, 4> a, Vec<float, 4> b) { return _mm_max_ps(a, b); }
#endif

template <class V>
PDEGCNN_INLINE auto sum_lanes(V value) {
  using T = std::decay_t<decltype(value[0])>;
  constexpr int kHalf = sizeof(V) / sizeof(T) / 2;
  if constexpr (kHalf == 0) {
    return T{value[0]};
  } else if constexpr (kHalf == 1) {
    return T{value[0] + value[1]};
  } else {
    Vec<T, kHalf> halves[2];
    std::memcpy(halves, &value, sizeof value);
    return sum_lanes(halves[0] + halves[1]);
  }
}

// Calls body(std::integral_constant<int, lanes>) with the widest vector that fits in `width`, or with one lane.
//
// Row kernels need no masks and no scalar tail that way: the last vector of a row overlaps the one before it.
template <class T, int Lanes = kLanes<T>, class Body>
PDEGCNN_INLINE void with_lanes(int width, Body&& body) {
  if constexpr (Lanes * sizeof(T) < 16) {
    body(std::integral_constant<int, 1>{});
  } else if (width >= Lanes) {
    body(std::integral_constant<int, Lanes>{});
  } else {
    with_lanes<T, Lanes / 2>(width, body);
  }
}

// Visits blocks of `step` that cover [0, extent), for extent >= step. The last block is moved back to fit.
#define PDEGCNN_FOR_BLOCKS(index, extent, step)                                                    \
  for (int index = 0, index##_last = (extent) - (step), index##_next = 0; index##_next < (extent); \
       index##_next += (step), index = index##_next < index##_last ? index##_next : index##_last)

// Σ term(i, V{}) over [0, count), where V is a vector or, for the tail, T itself.
template <class T, class Term>
PDEGCNN_INLINE T sum_over(int count, Term&& term) {
  constexpr int kStep = kLanes<T>;
  Vec<T> sums[4] = {};
  int i = 0;
  for (; i + 4 * kStep <= count; i += 4 * kStep) {
    PDEGCNN_UNROLL
    for (int k = 0; k < 4; ++k) sums[k] += term(i + k * kStep, Vec<T>{});
  }
  for (; i + kStep <= count; i += kStep) sums[0] += term(i, Vec<T>{});
  T total = sum_lanes((sums[0] + sums[1]) + (sums[2] + sums[3]));
  for (; i < count; ++i) total += term(i, T{});
  return total;
}

}  // namespace pdegcnn::cpu
