// The channel mix and batch normalisation together. The mixed features are never stored: computing them again from a
// chunk that is in cache costs less than a trip to memory.
//
// A task is a run of points of one image. It copies one chunk of every channel side by side, because channels lie a
// power of two apart and would otherwise compete for the same cache sets.
#include <vector>

#include "kernels.h"
#include "products.h"

namespace pdegcnn::cpu {
namespace {

constexpr int kChunk = 256;
constexpr int64_t kPointsPerTask = 16 * kChunk;

template <class T>
struct Chunk {
  static constexpr int kPitch = kChunk + 64 / sizeof(T);

  const Mix<T>& mix;
  Scratch<T> inputs, outputs;
  std::vector<ptrdiff_t> offsets;
  int64_t image = 0, start = 0;
  int length = 0;

  explicit Chunk(const Mix<T>& mix) : mix(mix), inputs(mix.in_channels * kPitch), outputs(mix.out_channels * kPitch) {
    for (int k = 0; k < std::max(mix.in_channels, mix.out_channels); ++k) offsets.push_back(k * kPitch);
  }

  Rows<T> rows(const Scratch<T>& scratch, int count) const { return {scratch.data(), offsets.data(), count}; }
  // Where this chunk of a channel lies in features that have `channels` of them.
  int64_t position(int channels, int channel) const { return (image * channels + channel) * mix.points + start; }
  const T* y(int channel) const {
    return mix.weight ? outputs.data() + channel * kPitch : mix.u + position(mix.in_channels, channel);
  }

  void compute() {
    if (!mix.weight) return;
    if (length < kChunk) inputs.fill(0);
    copy_rows(mix.u + position(mix.in_channels, 0), mix.points, inputs.data(), kPitch, mix.in_channels, length);
    combine(mix.weight, mix.out_channels, rows(inputs, mix.in_channels), length, outputs.data(), kPitch);
  }
};

template <class T>
int64_t task_count(const Mix<T>& mix) {
  return mix.batch * ceil_div(mix.points, kPointsPerTask);
}

// Calls body(task, chunk) for every chunk. Each thread makes a body of its own.
template <class T, class MakeBody>
void for_chunks(const Mix<T>& mix, MakeBody&& make_body) {
  const int64_t per_image = ceil_div(mix.points, kPointsPerTask);
  parallel(task_count(mix), [&](Tasks& tasks) {
    Chunk<T> chunk(mix);
    auto body = make_body();
    for (int64_t task; tasks.take(task);) {
      const int64_t first = task % per_image * kPointsPerTask, end = std::min(first + kPointsPerTask, mix.points);
      chunk.image = task / per_image;
      for (chunk.start = first; chunk.start < end; chunk.start += kChunk) {
        chunk.length = std::min<int64_t>(kChunk, end - chunk.start);
        chunk.compute();
        body(task, chunk);
      }
    }
  });
}

// Merging centred sums keeps the variance accurate however large the mean is.
struct Moments {
  double count = 0, mean = 0, squares = 0;

  void merge(const Moments& other) {
    const double gap = other.mean - mean, share = other.count / (count + other.count);
    squares += other.squares + gap * gap * count * share;
    mean += gap * share;
    count += other.count;
  }
};

}  // namespace

template <class T>
void mix_moments(const Mix<T>& mix, T* mean, T* variance) {
  std::vector<Moments> parts(task_count(mix) * mix.out_channels);
  for_chunks(mix, [&] {
    return [&](int64_t task, const Chunk<T>& chunk) {
      for (int c = 0; c < mix.out_channels; ++c) {
        const T* y = chunk.y(c);
        const T centre = sum_over<T>(chunk.length, [&](int i, auto v) { return load<decltype(v)>(y + i); }) / chunk.length;
        const T squares = sum_over<T>(chunk.length, [&](int i, auto v) {
          v = load<decltype(v)>(y + i) - centre;
          return v * v;
        });
        parts[task * mix.out_channels + c].merge({double(chunk.length), centre, squares});
      }
    };
  });
  for (int c = 0; c < mix.out_channels; ++c) {
    Moments all;
    for (int64_t task = 0; task < task_count(mix); ++task) all.merge(parts[task * mix.out_channels + c]);
    mean[c] = all.mean;
    variance[c] = all.squares / all.count;
  }
}

template <class T>
void mix_normalize(const Mix<T>& mix, const T* mean, const T* scale, const T* bias, T* out) {
  for_chunks(mix, [&] {
    return [&](int64_t, const Chunk<T>& chunk) {
      for (int c = 0; c < mix.out_channels; ++c) {
        const T *y = chunk.y(c), centre = mean[c], factor = scale[c], shift = bias[c];
        T* to = out + chunk.position(mix.out_channels, c);
        for (int i = 0; i < chunk.length; ++i) to[i] = (y[i] - centre) * factor + shift;
      }
    };
  });
}

template <class T>
void mix_norm_backward(const Mix<T>& mix, const T* grad, const T* mean, const T* inverse_std, const T* gain, T* grad_u,
                       T* grad_weight, T* grad_gain, T* grad_bias) {
  constexpr int kPitch = Chunk<T>::kPitch;
  const int ins = mix.in_channels, outs = mix.out_channels;
  const int64_t tasks = task_count(mix), weights = mix.weight ? int64_t{ins} * outs : 0;

  std::vector<T> gain_parts(tasks * outs), bias_parts(tasks * outs);
  for_chunks(mix, [&] {
    return [&](int64_t task, const Chunk<T>& chunk) {
      for (int c = 0; c < outs; ++c) {
        const T *y = chunk.y(c), *g = grad + chunk.position(outs, c), centre = mean[c];
        bias_parts[task * outs + c] += sum_over<T>(chunk.length, [&](int i, auto v) { return load<decltype(v)>(g + i); });
        gain_parts[task * outs + c] += inverse_std[c] * sum_over<T>(chunk.length, [&](int i, auto v) {
          return load<decltype(v)>(g + i) * (load<decltype(v)>(y + i) - centre);
        });
      }
    };
  });
  sum_parts(gain_parts.data(), tasks, outs, grad_gain);
  sum_parts(bias_parts.data(), tasks, outs, grad_bias);

  std::vector<T> transposed(weights), weight_parts(tasks * weights);
  for (int64_t i = 0; i < weights; ++i) transposed[i % ins * outs + i / ins] = mix.weight[i];
  const T count = mix.batch * mix.points;
  for_chunks(mix, [&] {
    return [&, grad_y = Scratch<T>(outs * kPitch)](int64_t task, Chunk<T>& chunk) mutable {
      if (chunk.length < kChunk) grad_y.fill(0);
      for (int c = 0; c < outs; ++c) {
        const T *y = chunk.y(c), *g = grad + chunk.position(outs, c), centre = mean[c];
        const T factor = gain[c] * inverse_std[c], level = grad_bias[c] / count;
        const T slope = grad_gain[c] * inverse_std[c] / count;
        T* to = mix.weight ? grad_y.data() + c * kPitch : grad_u + chunk.position(ins, c);
        for (int i = 0; i < chunk.length; ++i) to[i] = factor * (g[i] - level - slope * (y[i] - centre));
      }
      if (!mix.weight) return;
      inner_products(grad_y.data(), kPitch, outs, chunk.rows(chunk.inputs, ins), chunk.length, &weight_parts[task * weights]);
      combine(transposed.data(), ins, chunk.rows(grad_y, outs), chunk.length, chunk.inputs.data(), kPitch);
      copy_rows(chunk.inputs.data(), kPitch, grad_u + chunk.position(ins, 0), mix.points, ins, chunk.length);
    };
  });
  sum_parts(weight_parts.data(), tasks, weights, grad_weight);
}

#define PDEGCNN_INSTANTIATE(T)                                                 \
  template void mix_moments(const Mix<T>&, T*, T*);                            \
  template void mix_normalize(const Mix<T>&, const T*, const T*, const T*, T*); \
  template void mix_norm_backward(const Mix<T>&, const T*, const T*, const T*, const T*, T*, T*, T*, T*);
PDEGCNN_INSTANTIATE(float)
PDEGCNN_INSTANTIATE(double)

}  // namespace pdegcnn::cpu
