// From the number of a job or a point to its place, without dividing: a GPU has no instruction for that.
//
// Jobs, and the points of one channel, are counted in 32 bits. Only where a channel starts takes 64.
#pragma once

#include "kernels.h"

namespace pdegcnn::cuda {

// Divides numbers from 0 to 2³¹ − 1 exactly, with a multiplication and a shift. It is at least 1.
struct Divisor {
  int value;
  unsigned multiplier, bits = 0;

  Divisor(int64_t divisor) : value(narrow(divisor < 1 ? 1 : divisor)) {
    while (1 << bits < value) ++bits;
    multiplier = unsigned((uint64_t((1 << bits) - value) << 32) / value + 1);
  }

  PDEGCNN_ANYWHERE operator int() const { return value; }
  __device__ int quotient(int number) const { return (__umulhi(number, multiplier) + number) >> bits; }
  __device__ int remainder(int number) const { return number - quotient(number) * value; }
  // The remainder of a number of either sign.
  __device__ int wrap(int number) const {
    const int sign = number >> 31;  // all bits or none
    return (remainder(number ^ sign) ^ sign) + (value & sign);
  }
  // Takes the last digit, in this base, off a number.
  __device__ int take(int& number) const {
    const int digit = remainder(number);
    number = quotient(number);
    return digit;
  }
};

struct Point {
  int z, y, x;

  __device__ Point operator+(Point other) const { return {z + other.z, y + other.y, x + other.x}; }
  __device__ Point operator-(Point other) const { return {z - other.z, y - other.y, x - other.x}; }
};

// Points, numbered row by row: of the features, of a tile or a stencil, or the tiles themselves.
struct Box {
  Divisor depth, height, width;
  int size = narrow(int64_t{depth} * height * width);

  __device__ static bool within(int position, int extent) { return unsigned(position) < unsigned(extent); }
  __device__ bool has(Point p) const { return within(p.z, depth) & within(p.y, height) & within(p.x, width); }
  __device__ int index(Point p) const { return (p.z * height + p.y) * width + p.x; }
  __device__ Point centre() const { return {depth >> 1, height >> 1, width >> 1}; }

  __device__ Point point(int index) const {
    const int x = width.take(index), y = height.take(index);
    return {index, y, x};
  }
  // For a number that counts through many boxes, and is left as that of the box.
  __device__ Point take(int& number) const {
    const int x = width.take(number), y = height.take(number);
    return {depth.take(number), y, x};
  }

  // How many of `tile` cover it along each axis, and where one of those starts.
  Box in_tiles(const Box& tile) const {
    return {ceil_div<int>(depth, tile.depth), ceil_div<int>(height, tile.height), ceil_div<int>(width, tile.width)};
  }
  __device__ Point corner(Point tile) const { return {tile.z * depth, tile.y * height, tile.x * width}; }
};

// A Volume. An `entry` is a (channel, orientation), and has a row in every table.
struct Shape {
  Box grid;
  Divisor orientations, channels, entries;

  explicit Shape(const Volume& volume)
      : grid{volume.depth, volume.height, volume.width},
        orientations(volume.orientations),
        channels(volume.channels),
        entries(volume.channels * volume.orientations) {}

  // The index of an entry's first point.
  __device__ int64_t start(int image, int entry) const { return (int64_t{image} * entries + entry) * grid.size; }
};

// A Stencil: `layers` of one box.
struct Window {
  Box box;
  int layers, taps;
  const int32_t* sources;

  explicit Window(const Stencil& stencil)
      : box{stencil.depth, stencil.height, stencil.width},
        layers(stencil.orientations),
        taps(stencil.taps()),
        sources(stencil.sources) {}

  // The orientation that a layer reads for orientation o.
  __device__ int source(const Shape& shape, int o, int layer) const {
    return shape.orientations.wrap(sources ? sources[o * layers + layer] : o + layer - (layers >> 1));
  }

  // The index in its channel of what a tap reads for p at orientation o, or −1 outside the grid.
  __device__ int find(const Shape& shape, int o, Point p, int tap) const {
    const Point q = p + box.take(tap) - box.centre();
    return shape.grid.has(q) ? source(shape, o, tap) * shape.grid.size + shape.grid.index(q) : -1;
  }
};

}  // namespace pdegcnn::cuda
