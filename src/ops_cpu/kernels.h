// The CPU kernels, for T = float and double. They include nothing from torch.
//
// Work is cut into tasks by shape alone and partial sums are added in task order, so results have the same bits for
// any number of threads.
#pragma once

#include <atomic>
#include <functional>

#include "problems.h"

namespace pdegcnn::cpu {

class Tasks {
 public:
  explicit Tasks(int64_t count) : count_(count) {}
  bool take(int64_t& task) { return (task = next_.fetch_add(1, std::memory_order_relaxed)) < count_; }

 private:
  std::atomic<int64_t> next_{0};
  const int64_t count_;
};

// Runs `worker` once on each thread. A worker sets up its scratch memory, then takes tasks until none is left.
void parallel(int64_t count, const std::function<void(Tasks&)>& worker);

template <class T>
void evolve(const Evolution<T>& problem, const T* u, T* out, Winners winners);

// `u` is read only if there is a shift.
template <class T>
void evolve_backward(const Evolution<T>& problem, const T* grad, const T* u, Winners winners, T* grad_u,
                     TableGradients<T> tables);

template <class T>
void correlate(const Correlation& problem, const T* u, const T* table, T* out);

template <class T>
void correlate_table_gradient(const Correlation& problem, const T* grad, const T* u, T* grad_table);

// y = weight · u at each of the `points` of each image, or y = u if there is no weight.
template <class T>
struct Mix {
  int64_t batch, points;
  int in_channels, out_channels;
  const T* u;
  const T* weight;  // [out_channels, in_channels]
};

// The mean and biased variance of each channel of y.
template <class T>
void mix_moments(const Mix<T>& mix, T* mean, T* variance);

// out = (y − mean) · scale + bias. `out` may be `u` itself.
template <class T>
void mix_normalize(const Mix<T>& mix, const T* mean, const T* scale, const T* bias, T* out);

// The gradients of out = (y − mean) · inverse_std · gain + bias, where the moments are those of y itself.
template <class T>
void mix_norm_backward(const Mix<T>& mix, const T* grad, const T* mean, const T* inverse_std, const T* gain, T* grad_u,
                       T* grad_weight, T* grad_gain, T* grad_bias);

}  // namespace pdegcnn::cpu
