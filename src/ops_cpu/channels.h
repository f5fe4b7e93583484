// Linear algebra across the channels of features, and the batch normalisation that is built from it.
#pragma once

#include "kernels.h"

namespace pdegcnn::cpu {

// Features as [batch, count, points]. Absent ones have no data and a count of 0.
template <class T>
struct Channels {
  const T* data;
  int64_t batch, points;
  int count;

  const T* at(int64_t image, int channel) const { return data + (image * count + channel) * points; }
};

// products[i, j] = Σ left[i] · (right[j] − centre[j]) and sums[i] = Σ left[i], over all points of all images.
// If `left` is absent, it is right − centre.
template <class T>
void channel_products(const Channels<T>& left, const Channels<T>& right, const T* centre, double* products,
                      double* sums);

// out = weight · (the channels of `first`, then of `second`) + bias, at every point. `out` may be `first`.
template <class T>
void channel_affine(const Channels<T>& first, const Channels<T>& second, const T* weight, const T* bias, int channels,
                    T* out);

// The same two where a channel meets only those of its own number: `products` has one column, and `weight` has one for
// each of `first` and `second`.
template <class T>
void diagonal_products(const Channels<T>& left, const Channels<T>& right, const T* centre, double* products,
                       double* sums);

template <class T>
void diagonal_affine(const Channels<T>& first, const Channels<T>& second, const T* weight, const T* bias, int channels,
                     T* out);

// What a normalisation writes, and its gradient reads.
struct Statistics {
  double* centre;       // μ, [u.count]
  double* inverse_std;  // [channels]
  double* cross;        // W·Σ, shaped as W
};

// gain · (y − its mean) / its deviation + bias, for y = W·u. Without a `weight`, y is u.
template <class T>
struct Normalization {
  Channels<T> u;
  int channels;
  const T* weight;  // [channels, u.count]
  const T* gain;
  Statistics statistics;
};

// `moments` gets the mean and the unbiased variance of y, [2, channels].
template <class T>
void normalize(const Normalization<T>& problem, const T* bias, double eps, T* out, T* moments);

template <class T>
void normalize_backward(const Normalization<T>& problem, const T* grad, T* grad_u, T* grad_weight, T* grad_gain,
                        T* grad_bias);

}  // namespace pdegcnn::cpu
