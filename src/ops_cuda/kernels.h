// The CUDA kernels, for arithmetic in T = float and double. They include nothing from torch.
//
// Every call only enqueues work on the context's stream. A failed launch throws std::runtime_error.
#pragma once

#include <cuda_runtime.h>

#include <functional>

#include "problems.h"

namespace pdegcnn::cuda {

struct Context {
  cudaStream_t stream;
  int most_blocks;                       // kernels loop over their work, so no size is limited by the grid
  bool deterministic;                    // no two atomic additions may then go to one address
  std::function<void*(size_t)> scratch;  // device memory that lasts as long as the work on the stream needs it
};

enum class Storage { kFull, kHalf, kBfloat16 };

// Features stored as T, or in 16 bits. Every thread takes the same branch on that, so it is not a template parameter.
template <class T>
struct Features {
  void* data;
  Storage storage;
};

// One stage each. Table gradients are added to.

template <class T>
void shift(const Volume& volume, const Shift<T>& tables, Features<T> u, Features<T> out, const Context& context);

template <class T>
void shift_backward(const Volume& volume, const Shift<T>& tables, Features<T> grad, Features<T> u, Features<T> grad_u,
                    T* grad_weights, const Context& context);

// sign · dilation(sign · u), so a sign of −1 erodes. `winners` may be null.
template <class T>
void dilate(const Volume& volume, const Stencil& stencil, const T* costs, T sign, Features<T> u, Features<T> out,
            void* winners, const Context& context);

template <class T>
void dilate_backward(const Volume& volume, const Stencil& stencil, T sign, Features<T> grad, void* winners, T* grad_u,
                     T* grad_costs, const Context& context);

template <class T>
void correlate(const Correlation& problem, Features<T> u, const T* table, Features<T> out, const Context& context);

template <class T>
void correlate_table_gradient(const Correlation& problem, Features<T> grad, Features<T> u, T* grad_table,
                              const Context& context);

}  // namespace pdegcnn::cuda
