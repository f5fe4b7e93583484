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
  const T* gate = nullptr;  // a ReLU's result: where it is not above 0, these count as 0
  T* gated = nullptr;       // if the products are to store them as they count

  int64_t position(int64_t image, int channel) const { return (image * count + channel) * points; }
  const T* at(int64_t image, int channel) const { return data + position(image, channel); }
  Channels once_gated() const { return gated ? Channels{gated, batch, points, count} : *this; }
};

// Where an affine map's result goes, after `skip` is added, which may be null, and after the ReLU if there is one.
template <class T>
struct Result {
  T* data;
  const T* skip = nullptr;
  bool relu = false;
};

struct Products {
  std::vector<double> products, sums;
};

// products[i, j] = Σ left[i] · (right[j] − centre[j]) and sums[i] = Σ left[i], over all points of all images.
// If `left` is absent, it is right − centre.
template <class T>
Products channel_products(const Channels<T>& left, const Channels<T>& right, const T* centre);

// out = weight · (the channels of `first`, then of `second`) + bias, at every point. `out` may be `first`.
template <class T>
void channel_affine(const Channels<T>& first, const Channels<T>& second, const T* weight, const T* bias, int channels,
                    Result<T> out);

// The same two where a channel meets only those of its own number: `products` has one column, and `weight` has one for
// each of `first` and `second`.
template <class T>
Products diagonal_products(const Channels<T>& left, const Channels<T>& right, const T* centre);

template <class T>
void diagonal_affine(const Channels<T>& first, const Channels<T>& second, const T* weight, const T* bias, int channels,
                     Result<T> out);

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
void normalize(const Normalization<T>& problem, const T* bias, double eps, Result<T> out, T* moments);

template <class T>
struct NormGradients {
  T *weight, *gain, *bias;
};

template <class T>
void normalize_backward(const Normalization<T>& problem, const Channels<T>& grad, T* grad_u,
                        NormGradients<T> gradients);

// Each of those two takes products about a `centre`, derives an affine map from them, and applies it. These are the
// steps in the middle, which read no features. The gradient's map takes the channels of `grad`, and then those of u.
template <class T>
struct Map {
  std::vector<T> weight, bias;
};

template <class T>
Map<T> normalizing_map(const Normalization<T>& problem, const std::vector<T>& centre, const Products& found,
                       const T* bias, double eps, T* moments);

template <class T>
Map<T> gradient_map(const Normalization<T>& problem, const std::vector<T>& centre, Products found,
                    NormGradients<T> gradients);

// A PDE block in inference: weight · the PDE's result + bias, plus its input if there is a `skip`, and then the ReLU if
// there is one.
template <class T>
struct Block {
  Evolution<T> pde;
  int outputs;
  const T *weight, *bias;
  bool skip, relu;
};

template <class T>
void apply_block(const Block<T>& block, const T* u, T* out);

// The same, if the PDE is a shift alone.
template <class T>
void convection_block(const Block<T>& block, const T* u, T* out);

// Such a block in training: `normalize` of the shift of `norm.u`.
template <class T>
void train_convection_block(const Evolution<T>& pde, const Normalization<T>& norm, const T* bias, double eps,
                            Result<T> out, T* moments);

// `skip` says that the result's skip was u. `grad_shift` is shaped as the shift's weights.
template <class T>
void convection_block_backward(const Evolution<T>& pde, const Normalization<T>& norm, Channels<T> grad, bool skip,
                               T* grad_u, T* grad_shift, NormGradients<T> gradients);

}  // namespace pdegcnn::cpu
