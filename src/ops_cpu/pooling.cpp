// Projection and resampling, each in one pass and into recycled memory.
#include "kernels.h"
#include "planes.h"

namespace pdegcnn::cpu {

template <class T>
void project(const Volume& volume, const T* u, T* maxima) {
  constexpr int64_t kRun = 4096;  // of the maxima, which stay in the first-level cache
  const int64_t grid = volume.grid(), runs = ceil_div(grid, kRun);
  parallel(volume.batch * volume.channels * runs, [&](Tasks& tasks) {
    for (int64_t task; tasks.take(task);) {
      const int64_t index = task / runs, start = task % runs * kRun, length = std::min(kRun, grid - start);
      const T* from = u + index * volume.channel() + start;
      T* top = maxima + index * grid + start;
      std::copy_n(from, length, top);
      for (int o = 1; o < volume.orientations; ++o) {
        from += grid;
        for (int64_t i = 0; i < length; ++i) top[i] = ((from[i] > top[i]) | (from[i] != from[i])) ? from[i] : top[i];
      }
    }
  });
}

// Orientations that tie share the gradient equally, as in torch.amax.
template <class T>
void project_backward(const Volume& volume, const T* grad, const T* u, const T* maxima, T* grad_u) {
  parallel(volume.batch * volume.channels, [&](Tasks& tasks) {
    const int64_t grid = volume.grid(), orientations = volume.orientations;
    Scratch<T> shares(grid);
    for (int64_t index; tasks.take(index);) {
      const T *top = maxima + index * grid, *from = u + index * volume.channel();
      T *to = grad_u + index * volume.channel(), *share = shares.data();
      shares.fill(0);
      for (int o = 0; o < orientations; ++o)
        for (int64_t i = 0; i < grid; ++i) share[i] += from[o * grid + i] == top[i] ? T{1} : T{0};
      for (int64_t i = 0; i < grid; ++i) share[i] = grad[index * grid + i] / share[i];
      for (int o = 0; o < orientations; ++o)
        for (int64_t i = 0; i < grid; ++i)
          to[o * grid + i] = share[i] * (from[o * grid + i] == top[i] ? T{1} : T{0});
    }
  });
}

template <class T>
void pick(const Volume& volume, const int32_t* points, int64_t count, const T* u, T* out) {
  parallel(volume.batch * volume.channels, [&](Tasks& tasks) {
    for (int64_t index; tasks.take(index);)
      for (int64_t plane = index * volume.orientations; plane < (index + 1) * volume.orientations; ++plane)
        for (int64_t i = 0; i < count; ++i) out[plane * count + i] = u[plane * volume.plane() + points[i]];
  });
}

template <class T>
void pick_backward(const Volume& volume, const int32_t* points, int64_t count, const T* grad, T* grad_u) {
  parallel(volume.batch * volume.channels, [&](Tasks& tasks) {
    for (int64_t index; tasks.take(index);) {
      std::fill_n(grad_u + index * volume.channel(), volume.channel(), T{});
      for (int64_t plane = index * volume.orientations; plane < (index + 1) * volume.orientations; ++plane)
        for (int64_t i = 0; i < count; ++i) grad_u[plane * volume.plane() + points[i]] += grad[plane * count + i];
    }
  });
}

template void pick(const Volume&, const int32_t*, int64_t, const float*, float*);
template void pick(const Volume&, const int32_t*, int64_t, const double*, double*);
template void pick_backward(const Volume&, const int32_t*, int64_t, const float*, float*);
template void pick_backward(const Volume&, const int32_t*, int64_t, const double*, double*);
template void project(const Volume&, const float*, float*);
template void project(const Volume&, const double*, double*);
template void project_backward(const Volume&, const float*, const float*, const float*, float*);
template void project_backward(const Volume&, const double*, const double*, const double*, double*);

}  // namespace pdegcnn::cpu
