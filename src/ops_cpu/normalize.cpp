// A channel mix and batch normalisation together, without ever storing the mixed features.
//
// The moments of y = W·u follow from the mean μ and covariance Σ of u, and the whole layer is then one affine map of u.
// Its gradient is one affine map of u and the upstream gradient. So each direction reads the features twice and writes
// them once. The small matrices are in double precision. Without a mix they are diagonal, and stored as one column.
#include <algorithm>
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

void add_scaled(double factor, const double* from, int count, double* to) {
  for (int i = 0; i < count; ++i) to[i] += factor * from[i];
}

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
Map<T> normalizing_map(const Normalization<T>& problem, const std::vector<T>& centre, const Products& found,
                       const T* bias, double eps, T* moments) {
  const Channels<T>& u = problem.u;
  const Mix<T> mix(problem);
  const Statistics& saved = problem.statistics;
  const double count = u.batch * u.points;
  const std::vector<double>&products = found.products, &sums = found.sums;
  for (int k = 0; k < u.count; ++k) saved.centre[k] = centre[k] + sums[k] / count;

  Map<T> map{std::vector<T>(problem.channels * mix.width), std::vector<T>(problem.channels)};
  std::vector<double> covariance(products.size());
  for (int k = 0; k < u.count; ++k)
    for (int i = 0; i < mix.width; ++i)
      covariance[k * mix.width + i] = (products[k * mix.width + i] - sums[k] * sums[mix.input(k, i)] / count) / count;
  for (int m = 0; m < problem.channels; ++m) {
    double* cross = saved.cross + m * mix.width;
    std::fill_n(cross, mix.width, 0);
    for (int i = 0; i < mix.width; ++i)
      add_scaled(mix(m, i), &covariance[mix.input(m, i) * mix.width], mix.width, cross);
    double mean = 0, variance = 0;
    for (int j = 0; j < mix.width; ++j) {
      mean += mix(m, j) * saved.centre[mix.input(m, j)];
      variance += mix(m, j) * cross[j];
    }
    variance = variance < 0 ? 0 : variance;
    moments[m] = mean;
    moments[problem.channels + m] = variance * count / (count - 1);
    saved.inverse_std[m] = 1 / std::sqrt(variance + eps);
    const double scale = problem.gain[m] * saved.inverse_std[m];
    for (int j = 0; j < mix.width; ++j) map.weight[m * mix.width + j] = scale * mix(m, j);
    map.bias[m] = bias[m] - mean * scale;
  }
  return map;
}

template <class T>
Map<T> gradient_map(const Normalization<T>& problem, const std::vector<T>& centre, Products found,
                    NormGradients<T> gradients) {
  const Channels<T>& u = problem.u;
  const Mix<T> mix(problem);
  const Statistics& saved = problem.statistics;
  const double count = u.batch * u.points;

  // The gradient of y is scale·(grad − its mean) − slope·W·(u − μ). A row of `matrix` takes grad first, and then u.
  const int from_grad = mix.weight ? problem.channels : 1, pitch = from_grad + mix.width;
  std::vector<double> matrix(u.count * pitch), offset(u.count), row(mix.width);
  for (int m = 0; m < problem.channels; ++m) {
    double* product = &found.products[m * mix.width];
    double gain = 0, mean = 0;
    for (int j = 0; j < mix.width; ++j) {
      const int k = mix.input(m, j);
      row[j] = mix(m, j);
      product[j] += found.sums[m] * (centre[k] - saved.centre[k]);
      gain += row[j] * product[j] * saved.inverse_std[m];
      mean += row[j] * saved.centre[k];
    }
    gradients.gain[m] = gain;
    gradients.bias[m] = found.sums[m];
    const double scale = problem.gain[m] * saved.inverse_std[m], slope = scale * saved.inverse_std[m] * gain / count;
    for (int j = 0; j < mix.width; ++j) {
      const int k = mix.input(m, j), entry = m * mix.width + j;
      if (mix.weight) gradients.weight[entry] = scale * product[j] - count * slope * saved.cross[entry];
      matrix[k * pitch + (mix.weight ? m : 0)] = scale * row[j];
      add_scaled(-row[j] * slope, row.data(), mix.width, &matrix[k * pitch + from_grad]);
      offset[k] += row[j] * (slope * mean - scale * found.sums[m] / count);
    }
  }
  return {{matrix.begin(), matrix.end()}, {offset.begin(), offset.end()}};
}

template <class T>
void normalize(const Normalization<T>& problem, const T* bias, double eps, Result<T> out, T* moments) {
  const std::vector<T> rough = rough_means(problem.u);
  const Products found = (problem.weight ? channel_products<T> : diagonal_products<T>)({}, problem.u, rough.data());
  const Map<T> map = normalizing_map(problem, rough, found, bias, eps, moments);
  const auto apply = problem.weight ? channel_affine<T> : diagonal_affine<T>;
  apply(problem.u, {}, map.weight.data(), map.bias.data(), problem.channels, out);
}

template <class T>
void normalize_backward(const Normalization<T>& problem, const Channels<T>& grad, T* grad_u,
                        NormGradients<T> gradients) {
  const std::vector<T> centre(problem.statistics.centre, problem.statistics.centre + problem.u.count);
  const auto multiply = problem.weight ? channel_products<T> : diagonal_products<T>;
  const Map<T> map = gradient_map(problem, centre, multiply(grad, problem.u, centre.data()), gradients);
  const auto apply = problem.weight ? channel_affine<T> : diagonal_affine<T>;
  apply(grad.once_gated(), problem.u, map.weight.data(), map.bias.data(), problem.u.count, {grad_u});
}

#define PDEGCNN_INSTANTIATE(T)                                                                                       \
  template Map<T> normalizing_map(const Normalization<T>&, const std::vector<T>&, const Products&, const T*, double, \
                                  T*);                                                                               \
  template Map<T> gradient_map(const Normalization<T>&, const std::vector<T>&, Products, NormGradients<T>);          \
  template void normalize(const Normalization<T>&, const T*, double, Result<T>, T*);                                 \
  template void normalize_backward(const Normalization<T>&, const Channels<T>&, T*, NormGradients<T>);
PDEGCNN_INSTANTIATE(float)
PDEGCNN_INSTANTIATE(double)

}  // namespace pdegcnn::cpu
