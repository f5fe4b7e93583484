#pragma once

#include "device.cuh"

namespace pdegcnn::cuda {

// The shifted features at one point.
//
// The eight reads of a warp are consecutive and overlap, so the cache serves them as well as a shared tile would.
template <class T>
__device__ inline T shifted(const Volume& volume, const Shift<T>& tables, Features<T> u, const Place& place, int y,
                            int x) {
  const int entry = place.channel * volume.orientations + place.plane.o;
  y += clamp_offset(tables.offsets[2 * entry], volume.height);
  x += clamp_offset(tables.offsets[2 * entry + 1], volume.width);
  T sum = 0;
#pragma unroll
  for (int k = 0; k < 8; ++k) {
    const Plane source = tables.step(volume, place.channel, place.plane, k / 4);
    const int64_t index = find(volume, place.first, source, y + k / 2 % 2, x + k % 2);
    sum += tables.weights[8 * entry + k] * (index < 0 ? T{0} : read(u, index));
  }
  return sum;
}

}  // namespace pdegcnn::cuda
