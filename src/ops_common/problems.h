// What a kernel is asked to do, in plain C++ shared by the CPU and CUDA kernels.
//
// Every array is contiguous. Features are [batch, channels, orientations, height, width], with periodic orientations.
// The kernels know no geometry: they apply the tables that pdegcnn/ops/tables.py computes.
#pragma once

#include <cstdint>

#ifdef __CUDACC__
#define PDEGCNN_ANYWHERE __host__ __device__
#else
#define PDEGCNN_ANYWHERE
#endif

namespace pdegcnn {

struct Volume {
  int64_t batch, channels;
  int orientations, height, width;

  PDEGCNN_ANYWHERE int64_t plane() const { return int64_t{height} * width; }
  PDEGCNN_ANYWHERE int64_t channel() const { return orientations * plane(); }
  PDEGCNN_ANYWHERE int64_t size() const { return batch * channels * channel(); }
};

// Odd extents. Taps are numbered in row-major order, so the centre is the middle one.
struct Stencil {
  int orientations, height, width;

  PDEGCNN_ANYWHERE int taps() const { return orientations * height * width; }
  PDEGCNN_ANYWHERE int centre() const { return taps() / 2; }
  PDEGCNN_ANYWHERE int turn(int tap) const { return tap / (height * width) - orientations / 2; }
  PDEGCNN_ANYWHERE int row(int tap) const { return tap / width % height; }
  PDEGCNN_ANYWHERE int column(int tap) const { return tap % width; }
  // The index of a winning tap is a uint8_t where that is enough, and an int32_t otherwise.
  PDEGCNN_ANYWHERE bool fits_byte() const { return taps() <= 256; }
};

// out[o, y, x] = Σ weights[o, a, b, c] · u[o + turn + a, y + dy + b, x + dx + c] over a, b, c in {0, 1}, with u zero
// outside the image.
template <class T>
struct Shift {
  const int32_t* turns;    // [channels]
  const int32_t* offsets;  // [channels, orientations, 2] = (dy, dx)
  const T* weights;        // [channels, orientations, 2, 2, 2]
};

// A shift, then a dilation, then an erosion. A stage whose table is null is left out.
//
// A tap of cost +∞ is not part of the stencil. Among taps that tie, the cheapest wins, then the centre, then the first.
template <class T>
struct Evolution {
  Volume volume;
  Stencil stencil;
  Shift<T> shift;
  const T* dilation;  // costs, [channels, orientations, taps]
  const T* erosion;
};

// The winning tap at every point, shaped as the features. Null when no gradient is needed.
struct Winners {
  void* dilation;
  void* erosion;
};

template <class T>
struct TableGradients {
  T* weights;
  T* dilation;
  T* erosion;
};

// out[m, o, y, x] = Σ table[o, m, k, tap] · u[k, o + turn, y + row − pad_y, x + column − pad_x] over taps and over the
// channels k of m's group, with u zero outside the image.
struct Correlation {
  Volume in, out;
  Stencil stencil;
  int groups, pad_y, pad_x;

  PDEGCNN_ANYWHERE int fan_in() const { return static_cast<int>(in.channels / groups); }
  PDEGCNN_ANYWHERE int fan_out() const { return static_cast<int>(out.channels / groups); }
  PDEGCNN_ANYWHERE int64_t table_size() const { return in.orientations * out.channels * fan_in() * stencil.taps(); }
};

PDEGCNN_ANYWHERE inline int wrap(int64_t value, int period) {
  const int rest = static_cast<int>(value % period);
  return rest < 0 ? rest + period : rest;
}

// An offset past the image reads only zeros, so clamping changes no result and keeps index arithmetic in range.
PDEGCNN_ANYWHERE inline int clamp_offset(int offset, int extent) {
  return offset < -extent - 1 ? -extent - 1 : offset > extent ? extent : offset;
}

template <class I>
PDEGCNN_ANYWHERE constexpr I ceil_div(I value, I step) {
  return (value + step - 1) / step;
}

}  // namespace pdegcnn
