#pragma once

#include "device.cuh"

namespace pdegcnn::cuda {

// The winning tap at each point: one byte for the paper's stencils.
struct WinnerMap {
  void* data;
  bool bytes;

  WinnerMap(void* data, const Stencil& stencil) : data(data), bytes(stencil.fits_byte()) {}

  __device__ int get(int64_t index) const {
    return bytes ? static_cast<const uint8_t*>(data)[index] : static_cast<const int32_t*>(data)[index];
  }
  __device__ void set(int64_t index, int tap) const {
    if (!data) return;
    if (bytes) {
      static_cast<uint8_t*>(data)[index] = uint8_t(tap);
    } else {
      static_cast<int32_t*>(data)[index] = tap;
    }
  }
};

}  // namespace pdegcnn::cuda
