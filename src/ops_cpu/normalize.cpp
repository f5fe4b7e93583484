// A channel mix and batch normalisation together, without ever storing the mixed features.
//
// The moments of y = W·u follow from the mean μ and covariance Σ of u, and the whole layer is then one affine map of u.
// Its gradient is one affine map of u and the upstream gradient. So each direction reads the features twice and writes
// them once. The small matrices are in double precision. Without a mix they are diagonal, and stored as one column.
#include <cmath>
#include <vector>

#include "channels.h"

namespace pdegcnn::cpu {
namespace {

// Row m of W has `width` entries. Entry j multiplies channel input(m, j).
template <class T>
struct Mix {
  const T* weight;
  int width;

  explicit Mix(const Normalization<T>& problem) : weight(problem.weight), width(weight ? problem.u.count : 1) {}
  int input(int m, int j) const { return weight ? j : m; }
  double operator()(int m, int j) const { return weight ? weight[m * width + j] : 1; }
};

// Products are summed about this, so that a large mean cancels no digits.
template <class T>
std::vector<T> rough_means(const Channels<T>& u) {
  constexpr int kSamples = 37;
  std::vector<T> means(u.count);
  for (int k = 0; k < u.count; ++k) {
    double sum = 0;
    for (int i = 0; i < kSamples; ++i) sum += u.at(i * u.batch / kSamples, k)[(2 * i + 1) * u.points / (2 * kSamples)];
    means[k] = sum / kSamples;
  }
  return means;
}

}  // namespace

template <class T>
void normalize(const Normalization<T>& problem, const T* bias, double eps, Result<T> out, T* moments) {
  const Channels<T>& u = problem.u;
  const Mix<T> mix(problem);
  const Statistics& saved = problem.statistics;
  const double count = u.batch * u.points;

  const std::vector<T> rough = rough_means(u);
  std::vector<double> products(u.count * mix.width), sums(u.count);
  (mix.weight ? channel_products<T> : diagonal_products<T>)({}, u, rough.data(), products.data(), sums.data());
  for (int k = 0; k < u.count; ++k) saved.centre[k] = rough[k] + sums[k] / count;

  std::vector<T> matrix(problem.channels * mix.width), offset(problem.channels);
  for (int m = 0; m < problem.channels; ++m) {
    double mean = 0, variance = 0;
    for (int j = 0; j < mix.width; ++j) {
      const int k = mix.input(m, j);
      double cross = 0;
      for (int i = 0; i < mix.width; ++i)
        cross += mix(m, i) * (products[k * mix.width + i] - sums[k] * sums[mix.input(m, i)] / count);
      saved.cross[m * mix.width + j] = cross / count;
      mean += mix(m, j) * saved.centre[k];
      variance += mix(m, j) * cross / count;
    }
    variance = variance < 0 ? 0 : variance;
    moments[m] = mean;
    moments[problem.channels + m] = variance * count / (count - 1);
    saved.inverse_std[m] = 1 / std::sqrt(variance + eps);
    const double scale = problem.gain[m] * saved.inverse_std[m];
    for (int j = 0; j < mix.width; ++j) matrix[m * mix.width + j] = scale * mix(m, j);
    offset[m] = bias[m] - mean * scale;
  }
  (mix.weight ? channel_affine<T> : diagonal_affine<T>)(u, {}, matrix.data(), offset.data(), problem.channels, out);
}

template <class T>
void normalize_backward(const Normalization<T>& problem, const Channels<T>& grad, T* grad_u, T* grad_weight,
                        T* grad_gain, T* grad_bias) {
  const Channels<T>& u = problem.u;
  const Mix<T> mix(problem);
  const Statistics& saved = problem.statistics;
  const double count = u.batch * u.points;

  const std::vector<T> rounded(saved.centre, saved.centre + u.count);
  std::vector<double> products(grad.count * mix.width), sums(grad.count);
  (mix.weight ? channel_products<T> : diagonal_products<T>)(grad, u, rounded.data(), products.data(), sums.data());

  // The gradient of y is scale·(grad − its mean) − slope·W·(u − μ). A row of `matrix` takes grad first, and then u.
  const int from_grad = mix.weight ? grad.count : 1, pitch = from_grad + mix.width;
  std::vector<double> matrix(u.count * pitch), offset(u.count);
  for (int m = 0; m < grad.count; ++m) {
    double* product = &products[m * mix.width];
    double gain = 0, mean = 0;
    for (int j = 0; j < mix.width; ++j) {
      const int k = mix.input(m, j);
      product[j] += sums[m] * (rounded[k] - saved.centre[k]);
      gain += mix(m, j) * product[j] * saved.inverse_std[m];
      mean += mix(m, j) * saved.centre[k];
    }
    grad_gain[m] = gain;
    grad_bias[m] = sums[m];
    const double scale = problem.gain[m] * saved.inverse_std[m], slope = scale * saved.inverse_std[m] * gain / count;
    for (int j = 0; j < mix.width; ++j) {
      const int k = mix.input(m, j), entry = m * mix.width + j;
      if (mix.weight) grad_weight[entry] = scale * product[j] - count * slope * saved.cross[entry];
      matrix[k * pitch + m % from_grad] = scale * mix(m, j);
      for (int i = 0; i < mix.width; ++i) matrix[k * pitch + from_grad + i] -= mix(m, j) * slope * mix(m, i);
      offset[k] += mix(m, j) * (slope * mean - scale * sums[m] / count);
    }
  }
  const std::vector<T> weight(matrix.begin(), matrix.end()), bias(offset.begin(), offset.end());
  (mix.weight ? channel_affine<T> : diagonal_affine<T>)(grad, u, weight.data(), bias.data(), u.count, {grad_u});
}

template void normalize(const Normalization<float>&, const float*, double, Result<float>, float*);
template void normalize(const Normalization<double>&, const double*, double, Result<double>, double*);
template void normalize_backward(const Normalization<float>&, const Channels<float>&, float*, float*, float*, float*);
template void normalize_backward(const Normalization<double>&, const Channels<double>&, double*, double*, double*,
                                 double*);

}  // namespace pdegcnn::cpu
