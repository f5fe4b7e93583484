// All orientations and depths of one tile of a channel, with a margin as wide as a stencil's reach.
#pragma once

#include <vector>

#include "planes.h"

namespace pdegcnn::cpu {

// Rows start on a vector boundary, and the gap between two rows is the right margin of one and the left of the next.
template <class T>
struct PaddedLayout {
  Stencil stencil;
  int orientations, depth, gap;
  ptrdiff_t pitch, slice, stride;

  PaddedLayout(const Stencil& stencil, const Volume& volume, int rows, int columns)
      : stencil(stencil),
        orientations(volume.orientations),
        depth(volume.depth),
        gap(round_up(stencil.width - 1, kLanes<T>)),
        pitch(gap + round_up(columns, kLanes<T>)),
        slice(apart<T>((rows + stencil.height - 1) * pitch + gap)),
        stride(apart<T>((depth + stencil.depth - 1) * slice)) {}

  size_t size() const { return orientations * stride; }
  // From the start of an orientation to the tile's first point.
  ptrdiff_t lead() const { return stencil.depth / 2 * slice + stencil.height / 2 * pitch + gap; }
  Planes<T> planes(T* memory) const { return {memory + lead(), pitch, stride, slice}; }

  // From a point of plane 0 to what each tap reads when the output is that point at each orientation, as
  // [orientations, slots]. Spare slots lead to the centre.
  std::vector<ptrdiff_t> offsets(int slots) const {
    std::vector<ptrdiff_t> table(size_t(orientations) * slots);
    for (int o = 0; o < orientations; ++o) {
      ptrdiff_t* entry = &table[o * slots];
      std::fill_n(entry, slots, o * stride);
      for (int layer = 0; layer < stencil.orientations; ++layer) {
        const ptrdiff_t source = stencil.source(o, layer, orientations) * stride;
        for (int dz = -(stencil.depth / 2); dz <= stencil.depth / 2; ++dz)
          for (int dy = -(stencil.height / 2); dy <= stencil.height / 2; ++dy)
            for (int dx = -(stencil.width / 2); dx <= stencil.width / 2; ++dx)
              *entry++ = source + dz * slice + dy * pitch + dx;
      }
    }
    return table;
  }
};

}  // namespace pdegcnn::cpu
