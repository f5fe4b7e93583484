// What a kernel is asked to do, in plain C++ shared by the CPU and CUDA kernels.
//
// Every array is contiguous. Features are [batch, channels, orientations, depth, height, width]. An image has a depth
// of 1, and its tensors lack that axis. The kernels know no geometry: they apply the tables that pdegcnn/ops/tables.py
// computes.
#pragma once

#include <cstdint>

#ifdef __CUDACC__
#define PDEGCNN_ANYWHERE __host__ __device__
#else
#define PDEGCNN_ANYWHERE
#endif

namespace pdegcnn {

PDEGCNN_ANYWHERE inline int wrap(int value, int period) {
  const int rest = value % period;
  return rest < 0 ? rest + period : rest;
}

// An offset past the image reads only zeros, so clamping changes no result and keeps index arithmetic in range.
PDEGCNN_ANYWHERE inline int clamp_offset(int offset, int extent) {
  return offset < -extent - 1 ? -extent - 1 : offset > extent ? extent : offset;
}

// One of a channel's planes. A z outside the volume stands for no plane.
struct Plane {
  int o, z;
};

struct Volume {
  int64_t batch, channels;
  int orientations, height, width, depth = 1;

  PDEGCNN_ANYWHERE int64_t plane() const { return int64_t{height} * width; }
  PDEGCNN_ANYWHERE int64_t grid() const { return depth * plane(); }
  PDEGCNN_ANYWHERE int64_t channel() const { return orientations * grid(); }
  PDEGCNN_ANYWHERE int64_t planes() const { return batch * channels * orientations * depth; }
  PDEGCNN_ANYWHERE int64_t size() const { return batch * channels * channel(); }
  PDEGCNN_ANYWHERE bool has(Plane plane) const { return plane.z >= 0 && plane.z < depth; }
};

// Odd extents. Taps are numbered as [layer, slice, row, column], so the centre is the middle one. A layer reads one
// orientation: the one that `sources` names, or else the next ones round the circle.
struct Stencil {
  int orientations, height, width, depth = 1;
  const int32_t* sources = nullptr;  // [the features' orientations, layers]

  PDEGCNN_ANYWHERE int taps() const { return orientations * depth * height * width; }
  PDEGCNN_ANYWHERE int centre() const { return taps() / 2; }
  PDEGCNN_ANYWHERE int layer(int tap) const { return tap / (depth * height * width); }
  PDEGCNN_ANYWHERE int slice(int tap) const { return tap / (height * width) % depth; }
  PDEGCNN_ANYWHERE int row(int tap) const { return tap / width % height; }
  PDEGCNN_ANYWHERE int column(int tap) const { return tap % width; }
  // What a layer reads for orientation o of `count`.
  PDEGCNN_ANYWHERE int source(int o, int layer, int count) const {
    return wrap(sources ? sources[o * orientations + layer] : o + layer - orientations / 2, count);
  }
  // The index of a winning tap is a uint8_t where that is enough, and an int32_t otherwise.
  PDEGCNN_ANYWHERE bool fits_byte() const { return taps() <= 256; }
};

// out[plane, y, x] = Σ weights[o, a, b, c] · u[plane + step + a, y + dy + b, x + dx + c] over a, b, c in {0, 1}, with u
// zero outside. The step goes round the orientations of an image, and through the depth of a volume.
template <class T>
struct Shift {
  const int32_t* steps;    // [channels], or [channels, orientations] in depth
  const int32_t* offsets;  // [channels, orientations, 2] = (dy, dx)
  const T* weights;        // [channels, orientations, 2, 2, 2]
  bool in_depth;

  // The plane that `plane` reads as its a-th. With a sign of −1, the one that reads it so.
  PDEGCNN_ANYWHERE Plane step(const Volume& volume, int channel, Plane plane, int a, int sign = 1) const {
    const int count = volume.orientations;
    if (!in_depth) return {wrap(plane.o + sign * (steps[channel] % count + a), count), 0};
    return {plane.o, plane.z + sign * (clamp_offset(steps[channel * count + plane.o], volume.depth) + a)};
  }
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

// out[m, o, z, y, x] = Σ table[o, m, k, tap] · u[k, source, z + slice − pad_z, y + row − pad_y, x + column − pad_x]
// over taps and over the channels k of m's group, with u zero outside.
struct Correlation {
  Volume in, out;
  Stencil stencil;
  int groups, pad_z, pad_y, pad_x;

  PDEGCNN_ANYWHERE int fan_in() const { return static_cast<int>(in.channels / groups); }
  PDEGCNN_ANYWHERE int fan_out() const { return static_cast<int>(out.channels / groups); }
  PDEGCNN_ANYWHERE int64_t table_size() const { return in.orientations * out.channels * fan_in() * stencil.taps(); }
};

template <class I>
PDEGCNN_ANYWHERE constexpr I ceil_div(I value, I step) {
  return (value + step - 1) / step;
}

}  // namespace pdegcnn
