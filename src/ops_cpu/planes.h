// Rectangles of an image, views of them, and scratch memory.
#pragma once

#include <algorithm>
#include <cstddef>

#include "pool.h"
#include "problems.h"
#include "simd.h"

namespace pdegcnn::cpu {

inline int round_up(int value, int step) { return ceil_div(value, step) * step; }

struct Rect {
  int y, x, rows, columns;

  bool operator==(const Rect& r) const { return y == r.y && x == r.x && rows == r.rows && columns == r.columns; }
  Rect moved(int dy, int dx) const { return {y + dy, x + dx, rows, columns}; }
  Rect grown(int dy, int dx) const { return {y - dy, x - dx, rows + 2 * dy, columns + 2 * dx}; }
  Rect within(const Rect& r) const {
    const int top = std::max(y, r.y), left = std::max(x, r.x);
    return {top, left, std::max(0, std::min(y + rows, r.y + r.rows) - top),
            std::max(0, std::min(x + columns, r.x + r.columns) - left)};
  }
};

inline Rect image_of(const Volume& volume) { return {0, 0, volume.height, volume.width}; }

// An image cut into nearly equal tiles, whose sides exceed the limits by less than the units. Cuts lie at multiples of
// those.
struct Tiling {
  Rect image;
  int down, across, unit_y, unit_x;

  Tiling(const Rect& image, int rows, int columns, int unit_y = 1, int unit_x = 1)
      : image(image),
        down(ceil_div(image.rows, rows)),
        across(ceil_div(image.columns, columns)),
        unit_y(unit_y),
        unit_x(unit_x) {}

  int count() const { return down * across; }
  int rows() const { return std::min(image.rows, ceil_div(image.rows, down) + unit_y - 1); }
  int columns() const { return std::min(image.columns, ceil_div(image.columns, across) + unit_x - 1); }
  Rect operator[](int64_t index) const {
    const auto cut = [](int64_t i, int count, int extent, int unit) {
      return i == count ? extent : int(i * extent / count / unit * unit);
    };
    const int64_t i = index / across, j = index % across;
    const int y = cut(i, down, image.rows, unit_y), x = cut(j, across, image.columns, unit_x);
    return {y, x, cut(i + 1, down, image.rows, unit_y) - y, cut(j + 1, across, image.columns, unit_x) - x};
  }
};

// The planes of each orientation and depth, seen from one point of the first.
template <class T>
struct Planes {
  T* origin;
  ptrdiff_t pitch, stride, slice = 0;  // to the next row, the next orientation, and the next depth

  T* at(int64_t o, int y = 0, int x = 0) const { return origin + (o * stride + y * pitch + x); }
  Planes from(int64_t o, int y = 0, int x = 0) const { return {at(o, y, x), pitch, stride, slice}; }
  Planes deeper(int z) const { return {origin ? origin + z * slice : nullptr, pitch, stride, slice}; }
  operator Planes<const T>() const { return {origin, pitch, stride, slice}; }
};

// The planes of one (image, channel) pair, counted through the batch.
template <class T>
Planes<T> channel_of(T* features, const Volume& volume, int64_t index) {
  return {features ? features + index * volume.channel() : nullptr, volume.width, volume.grid(), volume.plane()};
}

// A size to keep between planes. Those a multiple of 1 KiB apart would compete for the same few cache sets.
template <class T>
ptrdiff_t apart(ptrdiff_t size) {
  return size * sizeof(T) % 1024 ? size : size + 64 / sizeof(T);
}

struct Uncleared {};

// Memory that starts on a cache line. It is zeroed, unless its owner writes all that it reads.
template <class T>
class Scratch {
 public:
  Scratch(size_t size, Uncleared) : size_(size), memory_(take_memory(size * sizeof(T))) {}
  explicit Scratch(size_t size) : Scratch(size, Uncleared{}) { fill(T{}); }
  T* data() const { return static_cast<T*>(memory_->data); }
  void fill(T value) { std::fill_n(data(), size_, value); }

 private:
  size_t size_;
  Memory memory_;
};

// Rows are short, so a call to memcpy would cost more than the copy.
template <class T>
PDEGCNN_INLINE void copy_rows(const T* from, ptrdiff_t from_pitch, T* to, ptrdiff_t to_pitch, int rows, int columns) {
  with_lanes<T>(columns, [&](auto lanes) {
    for (int y = 0; y < rows; ++y, from += from_pitch, to += to_pitch) {
      for (int x = 0; x < columns - lanes; x += lanes) store(to + x, load<Vec<T, lanes>>(from + x));
      store(to + columns - lanes, load<Vec<T, lanes>>(from + columns - lanes));
    }
  });
}

template <class T>
void copy_planes(const Volume& volume, Planes<const T> from, Planes<T> to, int rows, int columns) {
  for (int o = 0; o < volume.orientations; ++o)
    for (int z = 0; z < volume.depth; ++z)
      copy_rows(from.deeper(z).at(o), from.pitch, to.deeper(z).at(o), to.pitch, rows, columns);
}

// Copies `wanted` out of a plane that covers `image`, with zeros where it sticks out. `to` has whole rows of
// `to_pitch`.
template <class T>
void copy_padded(const T* plane, ptrdiff_t pitch, const Rect& image, const Rect& wanted, T* to, ptrdiff_t to_pitch) {
  const Rect inside = wanted.within(image);
  if (inside.rows == 0 || inside.columns == 0) return void(std::fill_n(to, wanted.rows * to_pitch, T{}));
  const int top = inside.y - wanted.y, left = inside.x - wanted.x, bottom = top + inside.rows;
  const int right = wanted.columns - left - inside.columns;
  if (std::max(left, right) <= kLanes<T> && wanted.columns >= kLanes<T>) {
    std::fill_n(to, top * to_pitch, T{});
    std::fill_n(to + bottom * to_pitch, (wanted.rows - bottom) * to_pitch, T{});
    for (int y = top; y < bottom; ++y) {
      if (left) store(to + y * to_pitch, Vec<T>{});
      if (right) store(to + y * to_pitch + wanted.columns - kLanes<T>, Vec<T>{});
    }
  } else {
    std::fill_n(to, wanted.rows * to_pitch, T{});
  }
  copy_rows(plane + inside.y * pitch + inside.x, pitch, to + top * to_pitch + left, to_pitch, inside.rows,
            inside.columns);
}

// out[i] = Σ parts[part, i], in a fixed order so that the result does not depend on which thread made which part.
template <class T, class Sum>
void sum_parts(const T* parts, int64_t count, int64_t size, Sum* out) {
  constexpr int64_t kBlock = 512;
  for (int64_t start = 0; start < size; start += kBlock) {
    const int64_t length = std::min(kBlock, size - start);
    double sums[kBlock] = {};
    for (int64_t part = 0; part < count; ++part)
      for (int64_t i = 0; i < length; ++i) sums[i] += parts[part * size + start + i];
    std::copy_n(sums, length, out + start);
  }
}

}  // namespace pdegcnn::cpu
