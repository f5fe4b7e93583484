#pragma once

#include "device.cuh"

namespace pdegcnn::cuda {

// The shifted features at one point of a plane, with planes counted through the whole batch. `entry` is that plane's
// (channel, orientation), and o its orientation.
//
// The eight reads of a warp are consecutive and overlap, so the cache serves them as well as a shared tile would.
template <class T>
__device__ inline T shifted(const Volume& volume, const Shift<T>& tables, Features<T> u, int64_t plane, int entry,
                            int o, int y, int x) {
  const int turn = tables.turns[entry / volume.orientations] % volume.orientations;
  y += clamp_offset(tables.offsets[2 * entry], volume.height);
  x += clamp_offset(tables.offsets[2 * entry + 1], volume.width);
  T sum = 0;
#pragma unroll
  for (int k = 0; k < 8; ++k) {
    const int64_t source = plane - o + turned(o + turn + k / 4, volume.orientations);
    const int row = y + k / 2 % 2, column = x + k % 2;
    sum +=
        tables.weights[8 * entry + k] * (inside(volume, row, column) ? read(u, at(volume, source, row, column)) : T{0});
  }
  return sum;
}

}  // namespace pdegcnn::cuda
