// The CUDA kernels, for arithmetic in T = float and double. They include nothing from torch.
//
// Every call only enqueues work on the context's stream, so a CUDA graph can capture it. A failed launch throws
// std::runtime_error.
#pragma once

#include <cuda_runtime.h>

#include <functional>
#include <stdexcept>
#include <string>

#include "flow.h"
#include "problems.h"

namespace pdegcnn::cuda {

struct Context {
  cudaStream_t stream;
  int most_blocks;                       // kernels loop over their work, so the grid limits no size
  bool deterministic;                    // no two atomic additions may then go to one address
  std::function<void*(size_t)> scratch;  // device memory that lasts as long as the work on the stream needs it

  template <class T>
  T* array(int64_t count) const {
    return static_cast<T*>(scratch(count * sizeof(T)));
  }
};

// Throws unless all went well, and then leaves no error behind for torch's next launch to trip over.
inline void check(cudaError_t status, const char* what) {
  if (status == cudaSuccess) return;
  cudaGetLastError();
  throw std::runtime_error(std::string("pdegcnn: ") + what + ": " + cudaGetErrorString(status));
}

// Tiles and runs of points are counted in 32 bits.
inline int narrow(int64_t count) {
  if (count > 1 << 30) throw std::runtime_error("pdegcnn: a launch cannot have over 2^30 tiles. Use a smaller batch.");
  return int(count);
}

enum class Storage { kFull, kHalf, kBfloat16 };

// Features stored as T, or in 16 bits. Every thread takes the same branch on that, so it is not a template parameter.
template <class T>
struct Features {
  void* data;
  Storage storage;
};

template <class T>
void shift_table(const Flow<T>& flow, int32_t* turns, int32_t* offsets, T* weights, const Context& context);

template <class T>
void shift_table_backward(const Flow<T>& flow, const T* grad_weights, T* grad_velocity, const Context& context);

// A tap of a stencil, and its place in one of up to 256 taps a side.
template <class T>
struct alignas(16) Tap {
  T cost;
  int index;
  uint8_t layer, slice, row, column;
};

// The taps of each (channel, orientation), from the cheapest up.
template <class T>
void sort_taps(int64_t entries, const Stencil& stencil, const T* costs, Tap<T>* sorted, const Context& context);

// The stages of an Evolution are a launch each. Together, their tiles would leave room for few resident blocks.

// sign · dilation(sign · u), so a sign of −1 erodes. `winners` may be null.
template <class T>
void dilate(const Volume& volume, const Stencil& stencil, T sign, const Tap<T>* sorted, Features<T> u, Features<T> out,
            void* winners, const Context& context);

template <class T>
void shift(const Volume& volume, const Shift<T>& tables, Features<T> u, Features<T> out, const Context& context);

// Arrays that one launch sets to zero. Unused ones have a size of 0.
template <class T>
struct Arrays {
  static constexpr int kCount = 5;
  T* data[kCount];
  int64_t sizes[kCount];
};

template <class T>
void clear(const Arrays<T>& arrays, const Context& context);

// The gradients of one stage each. Those of tables are added to, and so is a dilation's grad_u.

// The `addend`, if it has data, is added to grad_u: it is the gradient that came round by a skip.
template <class T>
void shift_backward(const Volume& volume, const Shift<T>& tables, Features<T> grad, Features<T> u, Features<T> addend,
                    Features<T> grad_u, T* grad_weights, const Context& context);

template <class T>
void dilate_backward(const Volume& volume, const Stencil& stencil, T sign, Features<T> grad, void* winners, T* grad_u,
                     T* grad_costs, const Context& context);

template <class T>
void correlate(const Correlation& problem, Features<T> u, const T* table, Features<T> out, const Context& context);

template <class T>
void correlate_table_gradient(const Correlation& problem, Features<T> grad, Features<T> u, T* grad_table,
                              const Context& context);

// Features as [batch, count, points]. Absent ones have a count of 0.
template <class T>
struct Channels {
  Features<T> features;
  int batch, points, count;
};

// What follows an affine map while its result is in registers: the skip, if it has data, is added, and then comes the
// ReLU, which keeps NaN.
template <class T>
struct Ending {
  Features<T> skip;
  bool relu;
};

// The gradient of a ReLU, unless `out` has no data: `passed` is written as the gradient, with 0 where out ≤ 0.
template <class T>
struct Gate {
  Features<T> out, passed;
};

// out = matrix · (the channels of `first`, then of `second`) + bias, at every point. Unless it is `mixed`, a channel
// meets only those of its own number, and `matrix` has one column for each of `first` and `second`.
template <class T>
void channel_affine(const Channels<T>& first, const Channels<T>& second, bool mixed, const T* matrix, const T* bias,
                    Ending<T> ending, const Channels<T>& out, const Context& context);

// gain · (y − its mean) / its deviation + bias, for y = W·u. Without a `weight`, y is u.
template <class T>
struct Normalization {
  Channels<T> u;
  int channels;
  const T* weight;  // [channels, u.count]
  const T* gain;
  // What the normalisation writes, and its gradient reads: the mean μ of u, 1 / the deviation of y, and W·Σ.
  double *centre, *inverse_std, *cross;
};

// `moments` gets the mean and the unbiased variance of y, [2, channels].
template <class T>
void normalize(const Normalization<T>& problem, const T* bias, double eps, Ending<T> ending, Features<T> out,
               T* moments, const Context& context);

template <class T>
void normalize_backward(const Normalization<T>& problem, Features<T> grad, Gate<T> gate, Features<T> grad_u,
                        T* grad_weight, T* grad_gain, T* grad_bias, const Context& context);

}  // namespace pdegcnn::cuda
