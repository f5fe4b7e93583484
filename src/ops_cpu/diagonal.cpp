// The passes of a batch normalisation that mixes no channels. A task is a run of points of one channel of one image.
#include <vector>

#include "channels.h"
#include "planes.h"

namespace pdegcnn::cpu {
namespace {

constexpr int64_t kPointsPerTask = 16384;
constexpr int kPointsPerSum = 1024;  // few enough to add up in T

template <class T>
int64_t runs(const Channels<T>& u) {
  return u.batch * ceil_div(u.points, kPointsPerTask);
}

// Calls body(task, channel, position in the features, length). Tasks are numbered as [run, channel].
template <class T, class Body>
void for_runs(const Channels<T>& u, Body&& body) {
  const int64_t per_image = ceil_div(u.points, kPointsPerTask);
  parallel(runs(u) * u.count, [&](Tasks& tasks) {
    for (int64_t task; tasks.take(task);) {
      const int64_t run = task / u.count, start = run % per_image * kPointsPerTask;
      const int channel = task % u.count;
      body(task, channel, u.at(run / per_image, channel) - u.data + start, std::min(kPointsPerTask, u.points - start));
    }
  });
}

}  // namespace

template <class T>
Products diagonal_products(const Channels<T>& left, const Channels<T>& right, const T* centre) {
  std::vector<double> product_parts(runs(right) * right.count), sum_of_parts(product_parts.size());
  for_runs(right, [&](int64_t task, int channel, int64_t position, int length) {
    const T right_centre = centre[channel], left_centre = left.count ? 0 : right_centre;
    double product = 0, sum = 0;
    for (int start = 0; start < length; start += kPointsPerSum) {
      const T *a = (left.count ? left : right).data + position + start, *b = right.data + position + start;
      const int count = std::min(kPointsPerSum, length - start);
      T unstored[kPointsPerSum];
      if (left.gate) {
        T* passed = left.gated ? left.gated + position + start : unstored;
        for (int i = 0; i < count; ++i) passed[i] = gated(a[i], left.gate[position + start + i]);
        a = passed;
      }
      product += sum_over<T>(count, [&](int i, auto zero) {
        return (load<decltype(zero)>(a + i) - left_centre) * (load<decltype(zero)>(b + i) - right_centre);
      });
      sum += sum_over<T>(count, [&](int i, auto zero) { return load<decltype(zero)>(a + i) - left_centre; });
    }
    product_parts[task] = product;
    sum_of_parts[task] = sum;
  });
  Products found{std::vector<double>(right.count), std::vector<double>(right.count)};
  sum_parts(product_parts.data(), runs(right), right.count, found.products.data());
  sum_parts(sum_of_parts.data(), runs(right), right.count, found.sums.data());
  return found;
}

template <class T>
void diagonal_affine(const Channels<T>& first, const Channels<T>& second, const T* weight, const T* bias, int,
                     Result<T> out) {
  for_runs(first, [&](int64_t, int channel, int64_t position, int length) {
    const auto here = [&](auto* features) { return features ? features + position : nullptr; };
    const T *a = here(first.data), *gate = here(first.gate), *b = here(second.data), *skip = here(out.skip);
    T* to = here(out.data);
    const T of_a = weight[b ? 2 * channel : channel], of_b = b ? weight[2 * channel + 1] : 0, offset = bias[channel];
    const T least = out.relu ? 0 : -kInfinity<T>;
    const auto visit = [=](int i, auto value) {
      using V = decltype(value);
      value = gate ? gated(load<V>(a + i), load<V>(gate + i)) : load<V>(a + i);
      value = offset + of_a * value;
      if (b) value += of_b * load<V>(b + i);
      if (skip) value += load<V>(skip + i);
      store(to + i, maximum(broadcast<V>(least), value));
    };
    int i = 0;
    for (; i + kLanes<T> <= length; i += kLanes<T>) visit(i, Vec<T>{});
    for (; i < length; ++i) visit(i, T{});
  });
}

template Products diagonal_products(const Channels<float>&, const Channels<float>&, const float*);
template Products diagonal_products(const Channels<double>&, const Channels<double>&, const double*);
template void diagonal_affine(const Channels<float>&, const Channels<float>&, const float*, const float*, int,
                              Result<float>);
template void diagonal_affine(const Channels<double>&, const Channels<double>&, const double*, const double*, int,
                              Result<double>);

}  // namespace pdegcnn::cpu
