// Transposes a small square of floats in registers.
#pragma once

#include <utility>

#include "simd.h"

namespace pdegcnn::cpu {

// Pieces of that `Size` from a and b in turn: those of the first or second `Half` of each `Group` of lanes.
template <int Size, int Group, int Half, class V, size_t... Lane>
PDEGCNN_INLINE V zip(V a, V b, std::index_sequence<Lane...>) {
  return V{(Lane / Size % 2
                ? b
                : a)[Lane / Group * Group + Half * Group / 2 + Lane % Group / (2 * Size) * Size + Lane % Size]...};
}

// For 4 or 8 vectors: within each 4×4 block, which every instruction set does quickly, then the blocks themselves.
template <class V>
PDEGCNN_INLINE void transpose(const V* rows, V* out) {
  constexpr int kCount = sizeof(V) / sizeof(float);
  constexpr auto lanes = std::make_index_sequence<kCount>();
  PDEGCNN_UNROLL
  for (int i = 0; i < kCount; i += 4) {
    const V a = zip<1, 4, 0>(rows[i], rows[i + 2], lanes), c = zip<1, 4, 0>(rows[i + 1], rows[i + 3], lanes);
    const V b = zip<1, 4, 1>(rows[i], rows[i + 2], lanes), d = zip<1, 4, 1>(rows[i + 1], rows[i + 3], lanes);
    out[i] = zip<1, 4, 0>(a, c, lanes), out[i + 1] = zip<1, 4, 1>(a, c, lanes);
    out[i + 2] = zip<1, 4, 0>(b, d, lanes), out[i + 3] = zip<1, 4, 1>(b, d, lanes);
  }
  if constexpr (kCount == 8) {
    PDEGCNN_UNROLL
    for (int i = 0; i < 4; ++i) {
      const V top = out[i], bottom = out[i + 4];
      out[i] = zip<4, 8, 0>(top, bottom, lanes), out[i + 4] = zip<4, 8, 1>(top, bottom, lanes);
    }
  }
}

}  // namespace pdegcnn::cpu
