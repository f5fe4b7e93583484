// Division of every image of a batch by one and the same, in one pass each way and into recycled memory.
//
// A task is a run of points, through the whole batch, so that the divisor and its gradient stay in cache.
#include "kernels.h"
#include "planes.h"

namespace pdegcnn::cpu {
namespace {

// Calls body(first point, length).
template <class Body>
void for_runs(int64_t points, Body&& body) {
  constexpr int64_t kRun = 4096;
  parallel(ceil_div(points, kRun), [&](Tasks& tasks) {
    for (int64_t task; tasks.take(task);) body(task * kRun, std::min(kRun, points - task * kRun));
  });
}

}  // namespace

template <class T>
void divide(int64_t batch, int64_t points, const T* u, const T* divisor, T* out) {
  for_runs(points, [&](int64_t first, int64_t length) {
    for (int64_t start = 0; start < batch * points; start += points)
      for (int64_t i = first; i < first + length; ++i) out[start + i] = u[start + i] / divisor[i];
  });
}

template <class T>
void divide_backward(int64_t batch, int64_t points, const T* grad, const T* u, const T* divisor, T* grad_u,
                     T* grad_divisor) {
  for_runs(points, [&](int64_t first, int64_t length) {
    std::fill_n(grad_divisor + first, length, T{});
    for (int64_t start = 0; start < batch * points; start += points) {
      for (int64_t i = first; i < first + length; ++i) grad_u[start + i] = grad[start + i] / divisor[i];
      for (int64_t i = first; i < first + length; ++i) grad_divisor[i] -= grad_u[start + i] * u[start + i];
    }
    for (int64_t i = first; i < first + length; ++i) grad_divisor[i] /= divisor[i];
  });
}

template void divide(int64_t, int64_t, const float*, const float*, float*);
template void divide(int64_t, int64_t, const double*, const double*, double*);
template void divide_backward(int64_t, int64_t, const float*, const float*, const float*, float*, float*);
template void divide_backward(int64_t, int64_t, const double*, const double*, const double*, double*, double*);

}  // namespace pdegcnn::cpu
