// The 5×5 group convolution of images with a sixth of the multiplications, by the identity in toom_cook.h.
//
// The output is cut into patches of 4×4, each of which reads 8×8 of the input. Transformed, a patch has 64 points, and
// at each of them the convolution is one matrix product over channels and layers.
#include <vector>

#include "kernels.h"
#include "patches.h"

namespace pdegcnn::cpu {
namespace {

using namespace toom_cook;

constexpr int kArea = kSide * kSide;
constexpr int kPatchesAtOnce = 32;
constexpr int kPatchesInSum = 128;  // of the table's gradient, where every run of them ends in a sum across lanes
constexpr int64_t kMostParts = 32;

// Where each orientation finds its channels and layers in `input`.
std::vector<ptrdiff_t> sources_in(const Transformed& input, const Correlation& p) {
  std::vector<ptrdiff_t> offsets;
  for (int o = 0; o < p.in.orientations; ++o)
    for (int k = 0; k < p.in.channels; ++k)
      for (int layer = 0; layer < p.stencil.orientations; ++layer)
        offsets.push_back((k * p.in.orientations + p.stencil.source(o, layer, p.in.orientations)) * input.stride);
  return offsets;
}

// The table's 5×5 filters side by side, as [taps, filters] or, transformed, as [points, filters].
struct Filters {
  Filters(const Correlation& problem, int rows)
      : count(problem.table_size() / kArea),
        pitch(round_up(count, kSlack<float>) + kLanes<float>),
        rows(rows),
        memory(rows * pitch) {}

  float* row(int index) const { return memory.data() + index * pitch; }

  // From taps to points by kTaps along both axes, or from points to taps by its transpose.
  void transform_into(Filters& other) const {
    std::vector<float> matrix(kPoints * kArea);
    for (int point = 0; point < kPoints; ++point)
      for (int tap = 0; tap < kArea; ++tap)
        matrix[rows == kArea ? point * kArea + tap : tap * kPoints + point] =
            kTaps[point % kIn][tap / kSide] * kTaps[point / kIn][tap % kSide];
    std::vector<ptrdiff_t> offsets;
    for (int index = 0; index < rows; ++index) offsets.push_back(index * pitch);
    combine<float>(matrix.data(), nullptr, other.rows, {row(0), offsets.data(), rows}, count, other.row(0), pitch);
  }

  const int count;
  const ptrdiff_t pitch;
  const int rows;
  Scratch<float> memory;
};

}  // namespace

void winograd(const Correlation& p, const float* u, const float* table, float* out) {
  Filters taps(p, kArea), points(p, kPoints);
  for (int64_t i = 0; i < p.table_size(); ++i) taps.row(i % kArea)[i / kArea] = table[i];
  taps.transform_into(points);

  const Runs runs{p.out, kPatchesAtOnce};
  const int orientations = p.in.orientations, terms = p.in.channels * p.stencil.orientations;
  parallel(runs.count(), [&](Tasks& tasks) {
    Transformed input(p.in, runs.length), output(p.out, runs.length);
    const std::vector<ptrdiff_t> sources = sources_in(input, p);
    for (int64_t run; tasks.take(run);) {
      const std::vector<Patch> patches = runs[run];
      input.read<kSamples>(u, patches, p.pad_y, p.pad_x);
      for (int point = 0; point < kPoints; ++point)
        for (int o = 0; o < orientations; ++o)
          combine<float>(points.row(point) + o * p.out.channels * terms, nullptr, p.out.channels,
                         {input.at(0, point), &sources[o * terms], terms}, patches.size(), output.at(o, point),
                         orientations * output.stride);
      output.write(out, patches);
    }
  });
}

void winograd_table_gradient(const Correlation& p, const float* grad, const float* u, float* grad_table) {
  const Runs runs{p.out, kPatchesInSum};
  const int orientations = p.in.orientations, terms = p.in.channels * p.stencil.orientations;
  const int64_t count = std::min(runs.count(), kMostParts);
  std::vector<float> parts(count * p.table_size());
  parallel(count, [&](Tasks& tasks) {
    Transformed input(p.in, runs.length), upstream(p.out, runs.length);
    const std::vector<ptrdiff_t> sources = sources_in(input, p);
    Filters taps(p, kArea), points(p, kPoints);
    for (int64_t part; tasks.take(part);) {
      points.memory.fill(0);
      for (int64_t run = part * runs.count() / count; run < (part + 1) * runs.count() / count; ++run) {
        const std::vector<Patch> patches = runs[run];
        input.read<kSamples>(u, patches, p.pad_y, p.pad_x);
        upstream.read<kResults>(grad, patches);
        for (int point = 0; point < kPoints; ++point)
          for (int o = 0; o < orientations; ++o)
            inner_products<float>(upstream.at(o, point), orientations * upstream.stride, p.out.channels,
                                  {input.at(0, point), &sources[o * terms], terms}, patches.size(),
                                  points.row(point) + o * p.out.channels * terms);
      }
      points.transform_into(taps);
      for (int64_t i = 0; i < p.table_size(); ++i) parts[part * p.table_size() + i] = taps.row(i % kArea)[i / kArea];
    }
  });
  sum_parts(parts.data(), count, p.table_size(), grad_table);
}

}  // namespace pdegcnn::cpu
