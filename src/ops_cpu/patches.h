// Images cut into patches, on their way into and out of the transforms of toom_cook.h.
#pragma once

#include <vector>

#include "planes.h"
#include "toom_cook.h"

namespace pdegcnn::cpu::toom_cook {

constexpr int kStep = kLanes<float>, kSlices = kIn * kIn / kStep;  // a slice is one vector of a patch's 64 points
constexpr int kMostPatches = 48, kMostAcross = 24;

// A rectangle of one image, counted in patches of 4×4.
struct Piece {
  int64_t image;
  Rect patches;

  int count() const { return patches.rows * patches.columns; }
  Rect pixels() const { return {patches.y * kOut, patches.x * kOut, patches.rows * kOut, patches.columns * kOut}; }
};

// What is transformed at once: one piece of a large image, or several small images.
struct Run {
  std::vector<Piece> pieces;
  int patches = 0;
};

// The runs that cover a batch.
class Runs {
 public:
  explicit Runs(const Volume& volume)
      : tiling_(tiling_of({0, 0, ceil_div(volume.height, kOut), ceil_div(volume.width, kOut)})),
        pieces_(volume.batch * tiling_.count()),
        together_(kMostPatches / (tiling_.rows() * tiling_.columns())) {}

  int64_t count() const { return ceil_div<int64_t>(pieces_, together_); }
  int longest() const { return together_ * tiling_.rows() * tiling_.columns(); }
  Run operator[](int64_t index) const {
    Run run;
    for (int64_t i = index * together_; i < std::min((index + 1) * together_, pieces_); ++i) {
      run.pieces.push_back({i / tiling_.count(), tiling_[i % tiling_.count()]});
      run.patches += run.pieces.back().count();
    }
    return run;
  }

 private:
  static Tiling tiling_of(const Rect& image) {
    return {image, kMostPatches / Tiling(image, 1, kMostAcross).columns(), kMostAcross};
  }

  const Tiling tiling_;
  const int64_t pieces_;
  const int together_;
};

// Transformed patches, as [slices, planes, patches] of vectors. Odd extents spread them over the cache's sets.
class Transformed {
 public:
  Transformed(int64_t planes, int patches)
      : pitch((patches | 1) * kStep),
        planes_(planes),
        stride_((ceil_div<ptrdiff_t>(planes * pitch, kLine) | 1) * kLine),
        memory_(kSlices * stride_, Uncleared{}) {}

  float* at(int slice, int64_t plane, int patch = 0) const {
    return memory_.data() + slice * stride_ + plane * pitch + patch * kStep;
  }

  // Transforms by M the pixels from that corner on. Eight are loaded of each row.
  template <const auto& M>
  PDEGCNN_INLINE void evaluate(const float* pixels, ptrdiff_t width, int64_t plane, int patch) {
    Square square{};
    for_rows(M[0].size(),
             [&](int s, int y, int x) { square.strips[s][y] = load<Square::Row>(pixels + y * width + x); });
    square = square.evaluated<M>();
    float* const first = at(0, plane, patch);
    const ptrdiff_t stride = stride_;
    for_rows(kIn, [&](int s, int y, int x) { store(first + offset(y * kIn + x, stride), square.strips[s][y]); });
  }

  // Transforms back by Mᵀ. Eight pixels are stored of each row, so go from left to right.
  template <const auto& M>
  PDEGCNN_INLINE void interpolate(int64_t plane, int patch, float* pixels, ptrdiff_t width) const {
    Square square;
    const float* const first = at(0, plane, patch);
    for_rows(kIn, [&](int s, int y, int x) {
      square.strips[s][y] = load<Square::Row>(first + offset(y * kIn + x, stride_));
    });
    square = square.interpolated<M>();
    for_rows(M[0].size(), [&](int s, int y, int x) { store(pixels + y * width + x, square.strips[s][y]); });
  }

  // A run's patches, which begin the padding before their place.
  template <const auto& M>
  void read(const float* features, const Volume& volume, const Run& run, int pad_y = 0, int pad_x = 0) {
    constexpr int kHalo = M[0].size() - kOut;
    int first = 0;
    for (const Piece& piece : run.pieces) {
      const Rect own = piece.pixels(), wanted{own.y - pad_y, own.x - pad_x, own.rows + kHalo, own.columns + kHalo};
      const int width = own.columns + kOut;
      const float* from = features + piece.image * planes_ * volume.plane();
      for (int plane = 0; plane < planes_; ++plane, from += volume.plane()) {
        copy_padded(from, volume.width, image_of(volume), wanted, staged_.data(), width);
        prefetch_rows(from + volume.plane(), volume.width, wanted);
        for (int y = 0, patch = first; y < own.rows; y += kOut)
          for (int x = 0; x < own.columns; x += kOut)
            evaluate<M>(staged_.data() + y * width + x, width, plane, patch++);
      }
      first += piece.count();
    }
  }

  // A run's results, as far as they lie in the image.
  void write(float* features, const Volume& volume, const Run& run) const {
    int first = 0;
    for (const Piece& piece : run.pieces) {
      const Rect own = piece.pixels(), inside = own.within(image_of(volume));
      const int width = own.columns + kOut;
      float* to = features + piece.image * planes_ * volume.plane();
      for (int plane = 0; plane < planes_; ++plane, to += volume.plane()) {
        prefetch_rows(to, volume.width, inside);
        for (int y = 0, patch = first; y < own.rows; y += kOut)
          for (int x = 0; x < own.columns; x += kOut)
            interpolate<kResults>(plane, patch++, staged_.data() + y * width + x, width);
        copy_rows(staged_.data(), width, to + own.y * volume.width + own.x, volume.width, inside.rows, inside.columns);
      }
      first += piece.count();
    }
  }

  const ptrdiff_t pitch;  // to the next plane

 private:
  static constexpr int kLine = 64 / sizeof(float);

  static constexpr ptrdiff_t offset(int point, ptrdiff_t stride) { return point / kStep * stride + point % kStep; }

  // Calls body(strip, y, x) for that many rows of a square, in the order of their pixels.
  template <class Body>
  static PDEGCNN_INLINE void for_rows(int count, Body&& body) {
    PDEGCNN_UNROLL
    for (int i = 0; i < count * Square::kStrips; ++i)
      body(i % Square::kStrips, i / Square::kStrips, i % Square::kStrips * Square::kWidth);
  }

  static void prefetch_rows(const float* plane, ptrdiff_t width, const Rect& rect) {
    for (int y = rect.y; y < rect.y + rect.rows; ++y)
      for (int x = rect.x; x < rect.x + rect.columns; x += kLine) prefetch(plane, y * width + x);
  }

  const int64_t planes_;
  const ptrdiff_t stride_;
  Scratch<float> memory_;
  Scratch<float> staged_{2 * (kMostPatches + 1) * kOut * kOut};  // a piece of one plane, a patch wider and higher
};

}  // namespace pdegcnn::cpu::toom_cook
