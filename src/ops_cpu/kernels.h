// The CPU kernels, for T = float and double. They include nothing from torch.
//
// A stencil is the neighbourhood that a table covers, and a tap is one point of it. A search finds the tap that attains
// the maximum in a dilation, and that argmax is called the winner.
//
// Work is cut into tasks by shape alone and partial sums are added in task order, so results have the same bits for
// any number of threads.
#pragma once

#include <atomic>
#include <functional>
#include <vector>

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

// `u` is read only if there is a shift. `addend`, which may be null, is added to `grad_u`. After a shift, the two may
// be the same memory.
template <class T>
void evolve_backward(const Evolution<T>& problem, const T* grad, const T* u, Winners winners, const T* addend,
                     T* grad_u, TableGradients<T> tables);

template <class T>
void correlate(const Correlation& problem, const T* u, const T* table, T* out);

template <class T>
void correlate_table_gradient(const Correlation& problem, const T* grad, const T* u, T* grad_table);

// The same, for images, one group and a stencil of 5×5. They take fewer multiplications and round more.
void winograd(const Correlation& problem, const float* u, const float* table, float* out);
void winograd_input_gradient(const Correlation& problem, const float* grad, const float* table, float* grad_u);
void winograd_table_gradient(const Correlation& problem, const float* grad, const float* u, float* grad_table);

// out[m, order[i]] = bias[m] + the images correlated with table[m, i], without padding, for i < O / 2. The orientation
// order[i + O / 2] is opposite to that one, and has the same filter with its taps reversed. `table` is [out channels,
// O / 2, in channels, depth, height, width]. The stride is 1 or 2, and at 2 the images' width is even.
struct Lifting {
  Volume in, out;
  int depth, height, width, stride;
  std::vector<int> order;
};

// `bias` may be null.
template <class T>
void lift(const Lifting& problem, const T* images, const T* table, const T* bias, bool relu, T* out);

// The transpose of `lift`. `out` has the shape `cropped`, which is the middle of the lift's images.
template <class T>
void lift_transposed(const Lifting& problem, const T* u, const T* table, const Volume& cropped, T* out);

template <class T>
void lift_table_gradient(const Lifting& problem, const T* grad, const T* images, T* grad_table);

// Mirrors each plane about its outermost pixels. `volume` is without the padding, which is less than its extent.
template <class T>
void reflect(const Volume& volume, int pad_y, int pad_x, const T* u, T* out);

template <class T>
void reflect_backward(const Volume& volume, int pad_y, int pad_x, const T* grad, T* grad_u);

// out[image, point] = u[image, point] / divisor[point].
template <class T>
void divide(int64_t batch, int64_t points, const T* u, const T* divisor, T* out);

template <class T>
void divide_backward(int64_t batch, int64_t points, const T* grad, const T* u, const T* divisor, T* grad_u,
                     T* grad_divisor);

// The maximum over orientations, which is NaN if any of them is.
template <class T>
void project(const Volume& volume, const T* u, T* maxima);

// `maxima` and `grad` have no orientation axis.
template <class T>
void project_backward(const Volume& volume, const T* grad, const T* u, const T* maxima, T* grad_u);

// out[plane, i] = u[plane, points[i]] for i < count.
template <class T>
void pick(const Volume& volume, const int32_t* points, int64_t count, const T* u, T* out);

template <class T>
void pick_backward(const Volume& volume, const int32_t* points, int64_t count, const T* grad, T* grad_u);

template <class T>
struct Matrix {
  const T* data;
  int rows, columns;
};

// Multiplies each of a grid's axes by its matrix, which is mostly zeros, and adds `addend` unless that is null.
template <class T>
void regrid(int64_t grids, const std::vector<Matrix<T>>& matrices, const T* u, const T* addend, T* out);

// Subtracts and takes maxima as fast as the machine can, and returns how many of each it did.
int64_t add_max_burst(int64_t threads, int64_t rounds);

}  // namespace pdegcnn::cpu
