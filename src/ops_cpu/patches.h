// Images cut into patches, on their way into and out of the transforms of toom_cook.h.
//
// A vector holds one point of several patches, which may come from different images. Rows of pixels become such vectors
// by transposing 4×4 blocks, which every instruction set does quickly.
#pragma once

#include <utility>
#include <vector>

#include "products.h"
#include "toom_cook.h"

namespace pdegcnn::cpu::toom_cook {

constexpr int kPoints = kIn * kIn, kStep = kLanes<float>;

struct Patch {
  int64_t image;
  int y, x;
};

// The 4×4 patches that cover a batch, in runs of a `length`.
struct Runs {
  Volume volume;
  int length;

  int across() const { return ceil_div(volume.width, kOut); }
  int64_t in_image() const { return int64_t{ceil_div(volume.height, kOut)} * across(); }
  int64_t count() const { return ceil_div<int64_t>(volume.batch * in_image(), length); }
  std::vector<Patch> operator[](int64_t run) const {
    std::vector<Patch> patches;
    for (int64_t i = run * length; i < std::min((run + 1) * length, volume.batch * in_image()); ++i)
      patches.push_back({i / in_image(), int(i % in_image() / across()) * kOut, int(i % across()) * kOut});
    return patches;
  }
};

using Quad = Vec<float, 4>;

// Four neighbouring pixels of each of a vector's patches.
struct Quads {
  Vec<float> vectors[4];

  // Where a patch's pixels lie, while the vectors are not `transposed` into one for each column.
  float* of(int lane) { return reinterpret_cast<float*>(&vectors[lane % 4]) + lane / 4 * 4; }

  PDEGCNN_INLINE Quads transposed() const { return zipped().zipped(); }

  PDEGCNN_INLINE Quads zipped() const {
    constexpr auto lanes = std::make_index_sequence<kStep>();
    const auto& [a, b, c, d] = vectors;
    return {{zip<0>(a, c, lanes), zip<2>(a, c, lanes), zip<0>(b, d, lanes), zip<2>(b, d, lanes)}};
  }

  template <int First, size_t... Lane>
  static PDEGCNN_INLINE Vec<float> zip(Vec<float> a, Vec<float> b, std::index_sequence<Lane...>) {
    return Vec<float>{(Lane % 2 ? b : a)[Lane / 4 * 4 + First + Lane % 4 / 2]...};
  }
};

// Where a patch lies in the features.
struct Place {
  ptrdiff_t offset;  // of its corner, in its image's first plane
  Rect inside;       // the part of it that the image covers
  bool whole;
};

// A run of transformed patches, as [channels × orientations, points, patches]. Points are numbered down the columns.
class Transformed {
 public:
  Transformed(const Volume& volume, int length)
      : stride(kPoints * length + kSlack<float> + kStep),
        length_(length),
        planes_(volume.channels * volume.orientations),
        volume_(volume),
        memory_(planes_ * stride) {}

  float* at(int plane, int point) const { return memory_.data() + plane * stride + point * length_; }

  // M · patch · Mᵀ, for patches that begin the padding before their place. Spare lanes become zero.
  template <const auto& M>
  void read(const float* features, const std::vector<Patch>& patches, int pad_y = 0, int pad_x = 0) {
    const std::vector<Place> places = places_of(patches, M[0].size(), pad_y, pad_x);
    for (int plane = 0; plane < planes_; ++plane, features += volume_.plane())
      for (size_t first = 0; first < places.size(); first += kStep)
        read_vector<M>(features, volume_.width, &places[first], at(plane, 0) + first, length_);
  }

  // kResultsᵀ · patch · kResults, as far as it lies in the image.
  void write(float* features, const std::vector<Patch>& patches) const {
    const std::vector<Place> places = places_of(patches, kOut, 0, 0);
    for (int plane = 0; plane < planes_; ++plane, features += volume_.plane())
      for (size_t first = 0; first < places.size(); first += kStep)
        write_vector(at(plane, 0) + first, length_, &places[first], features, volume_.width);
  }

  const ptrdiff_t stride;

 private:
  template <const auto& M>
  static void read_vector(const float* plane, ptrdiff_t width, const Place* places, float* points, ptrdiff_t pitch) {
    constexpr int kSize = M[0].size();
    Quads pixels[kSize][kSize / 4];
    for (int lane = 0; lane < kStep; ++lane) {
      const Place& place = places[lane];
      if (place.whole) {
        const float* row = plane + place.offset;
        PDEGCNN_UNROLL
        for (int y = 0; y < kSize; ++y, row += width)
          for (int x = 0; x < kSize; x += 4) store(pixels[y][x / 4].of(lane), load<Quad>(row + x));
        continue;
      }
      const auto [top, left, rows, columns] = place.inside;
      for (int x = 0; x < kSize; x += 4) {
        const int begin = std::max(x, left), end = std::min(x + 4, left + columns);
        for (int y = 0; y < kSize; ++y) store(pixels[y][x / 4].of(lane), Quad{});
        for (int y = top; y < top + rows && begin < end; ++y)
          copy_few(plane + (place.offset + y * width + begin), end - begin, pixels[y][x / 4].of(lane) + (begin - x));
      }
    }
    Vec<float> half[kIn][kSize];
    for (int y = 0; y < kSize; ++y) {
      Vec<float> row[kSize];
      PDEGCNN_UNROLL
      for (int x = 0; x < kSize; ++x) row[x] = pixels[y][x / 4].transposed().vectors[x % 4];
      multiply<M>(row, [&](int j, Vec<float> sum) { half[j][y] = sum; });
    }
    for (const auto& column : half)
      multiply<M>(column, [&](int, Vec<float> sum) { store(points, sum), points += pitch; });
  }

  static void write_vector(const float* points, ptrdiff_t pitch, const Place* places, float* plane, ptrdiff_t width) {
    Vec<float> half[kOut][kIn];
    for (int j = 0; j < kIn; ++j) {
      Vec<float> column[kIn];
      PDEGCNN_UNROLL
      for (int i = 0; i < kIn; ++i, points += pitch) column[i] = load<Vec<float>>(points);
      interpolate(column, [&](int y, Vec<float> sum) { half[y][j] = sum; });
    }
    Quads pixels[kOut];
    for (int y = 0; y < kOut; ++y) {
      Quads row;
      interpolate(half[y], [&](int x, Vec<float> sum) { row.vectors[x] = sum; });
      pixels[y] = row.transposed();
    }
    for (int lane = 0; lane < kStep; ++lane) {
      const Place place = places[lane];
      for (int y = 0; y < place.inside.rows; ++y)
        copy_few(pixels[y].of(lane), place.inside.columns, plane + place.offset + y * width);
    }
  }

  // Up to four.
  static PDEGCNN_INLINE void copy_few(const float* from, int count, float* to) {
    if (count == 4) return store(to, load<Quad>(from));
    for (int i = 0; i < 3; ++i)
      if (i < count) to[i] = from[i];
  }

  // Empty places fill the last vector.
  std::vector<Place> places_of(const std::vector<Patch>& patches, int size, int pad_y, int pad_x) const {
    std::vector<Place> places;
    for (const Patch& patch : patches) {
      const Rect rect{patch.y - pad_y, patch.x - pad_x, size, size}, inside = rect.within(image_of(volume_));
      places.push_back({(patch.image * planes_ * volume_.height + rect.y) * volume_.width + rect.x,
                        inside.moved(-rect.y, -rect.x), inside == rect});
    }
    places.resize(round_up(places.size(), kStep));
    return places;
  }

  const int length_, planes_;
  const Volume volume_;
  Scratch<float> memory_;
};

}  // namespace pdegcnn::cpu::toom_cook
