// The 5×5 group convolution of images with a sixth of the multiplications, by the identity in toom_cook.h.
//
// The output is cut into patches of 4×4, each of which reads 8×8 of the input. Transformed, a patch has 64 points, and
// at each of them the convolution is one matrix product over channels and layers. A vector's lanes hold different
// points, so pixels are loaded as they lie, and nothing is summed across lanes.
#include <vector>

#include "kernels.h"
#include "lanewise.h"
#include "patches.h"

namespace pdegcnn::cpu {
namespace {

using namespace toom_cook;

constexpr int kArea = kSide * kSide;
constexpr int64_t kRunsInPart = 4, kMostParts = 32;  // of the table's gradient

// The table's 5×5 filters, each transformed as a plane of one patch.
class Filters {
 public:
  explicit Filters(const Correlation& p)
      : terms(p.in.channels * p.stencil.orientations),
        rows_(p.out.channels),
        count_(p.table_size() / kArea),
        points_(count_, 1) {}

  // [out channels, terms] of one orientation.
  lanewise::Vectors of(int slice, int o) const { return {points_.at(slice, o * rows_ * terms), terms * kStep}; }

  // copy(o, out channel, in channel, layer, to) gives the taps of one filter.
  template <class Copy>
  void read(const Correlation& p, Copy&& copy) {
    const int layers = p.stencil.orientations, each = rows_ * terms;
    parallel(p.in.orientations, [&](Tasks& tasks) {
      std::vector<float> taps(each * kArea + kIn);
      for (int64_t o; tasks.take(o);) {
        for (int i = 0; i < each; ++i) copy(o, i / terms, i % terms / layers, i % layers, &taps[i * kArea]);
        for (int i = 0; i < each; ++i) points_.evaluate<kTaps>(&taps[i * kArea], kSide, o * each + i, 0);
      }
    });
  }

  void write(float* table) const {
    float taps[kArea + kIn];
    for (int64_t i = 0; i < count_; ++i) {
      points_.interpolate<kTaps>(i, 0, taps, kSide);
      std::copy_n(taps, kArea, table + i * kArea);
    }
  }

  const int terms;  // an input channel and a layer each

 private:
  const int64_t rows_, count_;
  Transformed points_;
};

// Room for one run of the input and of the output, or of its gradient.
class Workspace {
 public:
  Workspace(const Correlation& p, const Runs& runs)
      : input(p.in.channels * p.in.orientations, runs.longest()),
        output(p.out.channels * p.out.orientations, runs.longest()),
        orientations_(p.in.orientations),
        sources_(orientations_) {
    for (int o = 0; o < orientations_; ++o)
      for (int k = 0; k < p.in.channels; ++k)
        for (int layer = 0; layer < p.stencil.orientations; ++layer)
          sources_[o].push_back((k * orientations_ + p.stencil.source(o, layer, orientations_)) * input.pitch);
  }

  // [terms, patches] that one orientation reads.
  auto samples(int slice, int o) const {
    return [first = input.at(slice, 0), sources = sources_[o].data()](ptrdiff_t term, ptrdiff_t patch) {
      return first + patch * kStep + sources[term];
    };
  }

  // [out channels, patches] of one orientation.
  lanewise::Vectors results(int slice, int o) const { return {output.at(slice, o), orientations_ * output.pitch}; }

  Transformed input, output;

 private:
  const int orientations_;
  std::vector<std::vector<ptrdiff_t>> sources_;
};

const float* filter_of(const Correlation& p, const float* table, int64_t o, int m, int k, int layer) {
  return table + ((o * p.out.channels + m) * p.in.channels + k) * p.stencil.taps() + layer * kArea;
}

template <class Copy>
void convolve(const Correlation& p, const float* u, float* out, Copy&& copy_filter) {
  Filters filters(p);
  filters.read(p, copy_filter);
  const Runs runs(p.out);
  parallel(runs.count(), [&](Tasks& tasks) {
    Workspace work(p, runs);
    for (int64_t index; tasks.take(index);) {
      const Run run = runs[index];
      const lanewise::Shape shape{p.fan_out(), filters.terms, run.patches};
      work.input.read<kSamples>(u, p.in, run, p.pad_y, p.pad_x);
      for (int slice = 0; slice < kSlices; ++slice)
        for (int o = 0; o < p.in.orientations; ++o)
          lanewise::multiply(shape, filters.of(slice, o), work.samples(slice, o), work.results(slice, o));
      work.output.write(out, p.out, run);
    }
  });
}

}  // namespace

void winograd(const Correlation& p, const float* u, const float* table, float* out) {
  convolve(p, u, out, [&](int o, int m, int k, int layer, float* to) {
    std::copy_n(filter_of(p, table, o, m, k, layer), kArea, to);
  });
}

// Each output's gradient goes back along the mirrored tap.
void winograd_input_gradient(const Correlation& p, const float* grad, const float* table, float* grad_u) {
  const Correlation back{p.out, p.in, p.stencil, 1, 0, kSide - 1 - p.pad_y, kSide - 1 - p.pad_x};
  convolve(back, grad, grad_u, [&](int o, int k, int m, int layer, float* to) {
    const int reader = p.stencil.source(o, layer, p.in.orientations);
    const float* from = filter_of(p, table, reader, m, k, p.stencil.orientations - 1 - layer);
    std::reverse_copy(from, from + kArea, to);
  });
}

void winograd_table_gradient(const Correlation& p, const float* grad, const float* u, float* grad_table) {
  const Runs runs(p.out);
  const int64_t count = std::min(ceil_div(runs.count(), kRunsInPart), kMostParts);
  const Scratch<float> parts(count * p.table_size(), Uncleared{});
  parallel(count, [&](Tasks& tasks) {
    Workspace work(p, runs);
    Filters filters(p);
    for (int64_t part; tasks.take(part);) {
      const int64_t begin = part * runs.count() / count, end = (part + 1) * runs.count() / count;
      for (int64_t index = begin; index < end; ++index) {
        const Run run = runs[index];
        const lanewise::Shape shape{p.fan_out(), run.patches, filters.terms};
        work.input.read<kSamples>(u, p.in, run, p.pad_y, p.pad_x);
        work.output.read<kResults>(grad, p.out, run);
        for (int slice = 0; slice < kSlices; ++slice)
          for (int o = 0; o < p.in.orientations; ++o) {
            const auto transposed = [at = work.samples(slice, o)](auto patch, auto term) { return at(term, patch); };
            lanewise::multiply(shape, work.results(slice, o), transposed, filters.of(slice, o), index > begin);
          }
      }
      filters.write(parts.data() + part * p.table_size());
    }
  });
  sum_parts(parts.data(), count, p.table_size(), grad_table);
}

}  // namespace pdegcnn::cpu
