// All orientations of one tile of a channel, with a margin as wide as a stencil's reach.
#pragma once

#include <vector>

#include "planes.h"

namespace pdegcnn::cpu {

// Rows start on a vector boundary, and the gap between two rows is the right margin of one and the left of the next.
template <class T>
struct PaddedLayout {
  Stencil stencil;
  int orientations, gap;
  ptrdiff_t pitch, stride;

  PaddedLayout(const Stencil& stencil, int orientations, int rows, int columns)
      : stencil(stencil),
        orientations(orientations),
        gap(round_up(stencil.width - 1, kLanes<T>)),
        pitch(gap + round_up(columns, kLanes<T>)),
        stride((rows + stencil.height - 1) * pitch + gap) {
    // Planes a multiple of 1 KiB apart would compete for the same few cache sets.
    if (stride * sizeof(T) % 1024 == 0) stride += 64 / sizeof(T);
  }

  size_t size() const { return orientations * stride; }
  // From the start of a plane to the tile's first point.
  ptrdiff_t lead() const { return stencil.height / 2 * pitch + gap; }
  Planes<T> planes(T* memory) const { return {memory + lead(), pitch, stride}; }

  // From a point of plane 0 to what each tap reads when the output is that point at each orientation, as
  // [orientations, slots]. Spare slots lead to the centre.
  std::vector<ptrdiff_t> offsets(int slots) const {
    std::vector<ptrdiff_t> table(size_t(orientations) * slots);
    for (int o = 0; o < orientations; ++o) {
      ptrdiff_t* entry = &table[o * slots];
      std::fill_n(entry, slots, o * stride);
      for (int turn = -(stencil.orientations / 2); turn <= stencil.orientations / 2; ++turn) {
        const ptrdiff_t plane = wrap(o + turn, orientations) * stride;
        for (int dy = -(stencil.height / 2); dy <= stencil.height / 2; ++dy)
          for (int dx = -(stencil.width / 2); dx <= stencil.width / 2; ++dx) *entry++ = plane + dy * pitch + dx;
      }
    }
    return table;
  }
};

}  // namespace pdegcnn::cpu
