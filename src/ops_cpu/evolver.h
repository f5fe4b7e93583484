// Convection, dilation and erosion of one tile of one channel, while it is in cache.
//
// A tile has the whole depth. Each stage covers the next one's reach beyond the tile, so the features are read once and
// written once.
#pragma once

#include <optional>

#include "dilate.h"
#include "shift.h"

namespace pdegcnn::cpu {

template <class T>
bool searches(const Evolution<T>& problem) {
  return problem.dilation || problem.erosion;
}

// Two padded tiles of 8 orientations fit in a 512 KiB cache. A small image is not worth an overlap.
template <class T>
Tiling search_tiles(const Rect& image) {
  constexpr int kTileRows = 40, kTileColumns = 144;
  if (int64_t{image.rows} * image.columns <= kTileRows * kTileColumns) return {image, image.rows, image.columns};
  return {image, kTileRows, kTileColumns, kRows, kLanes<T>};
}

// What the threads share, for tiles of at most `rows` × `columns`.
template <class T>
struct EvolutionPlan {
  const Evolution<T> problem;
  const PaddedLayout<T> layout;
  const SortedTaps<T> dilation, erosion;

  EvolutionPlan(const Evolution<T>& problem, int rows, int columns)
      : problem(problem),
        layout(problem.stencil, problem.volume, std::min(rows + problem.stencil.height - 1, problem.volume.height),
               std::min(columns + problem.stencil.width - 1, problem.volume.width)),
        dilation(problem.dilation, problem.volume.channels, layout),
        erosion(problem.erosion, problem.volume.channels, layout) {}
};

// Index is the type of the winners, or void if they are not recorded.
template <class T, class Index>
class Evolver {
 public:
  using Output = DilationOutput<T, Index>;
  using Record = decltype(Output::winners);

  explicit Evolver(const EvolutionPlan<T>& plan) : problem_(plan.problem), shifter_(problem_.shift, problem_.volume) {
    if (problem_.dilation) dilator_.emplace(plan.layout, plan.dilation, 1);
    if (problem_.erosion) eroder_.emplace(plan.layout, plan.erosion, -1);
  }

  // Writes `rect` of the result to `out`. `upcoming` is about the corner of what the next call reads.
  void run(int64_t channel, Planes<const T> u, const Rect& rect, Planes<T> out, Planes<const T> upcoming,
           Record dilation_winners = {}, Record erosion_winners = {}) {
    const auto read_for = [&](const Rect& r) {
      return r.grown(problem_.stencil.height / 2, problem_.stencil.width / 2).within(image_of(problem_.volume));
    };
    const Rect dilated = eroder_ ? read_for(rect) : rect, shifted = dilator_ ? read_for(dilated) : dilated;
    const Planes<T> after_dilation = eroder_ ? eroder_->input(rect, dilated) : out;
    const Planes<T> after_shift = dilator_ ? dilator_->input(dilated, shifted) : after_dilation;
    if (problem_.shift.weights) {
      shifter_.forward(channel, u, shifted, after_shift);
    } else {
      copy_planes(problem_.volume, u.from(0, shifted.y, shifted.x), after_shift, shifted.rows, shifted.columns);
    }
    if (dilator_) dilator_->run(channel, Output{after_dilation, dilation_winners, out});
    if (eroder_) eroder_->run(channel, Output{out, erosion_winners, upcoming});
  }

 private:
  const Evolution<T>& problem_;
  const Shifter<T> shifter_;
  std::optional<Dilator<T>> dilator_, eroder_;
};

}  // namespace pdegcnn::cpu
