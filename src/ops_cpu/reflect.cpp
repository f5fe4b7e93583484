// Pads images by reflection, a row at a time. torch's own backward goes pixel by pixel.
#include "kernels.h"
#include "planes.h"

namespace pdegcnn::cpu {
namespace {

// Calls body(row of the features, padded row, own) for each padded row. A plane's own come before their mirror images.
template <class Body>
void for_rows(const Volume& volume, int pad_y, Body&& body) {
  const int last = volume.height - 1;
  parallel(volume.batch * volume.channels, [&](Tasks& tasks) {
    for (int64_t index; tasks.take(index);)
      for (int64_t plane = index * volume.orientations; plane < (index + 1) * volume.orientations; ++plane) {
        const int64_t top = plane * volume.height, padded = plane * (volume.height + 2 * pad_y) + pad_y;
        for (int y = 0; y <= last; ++y) body(top + y, padded + y, true);
        for (int y = 1; y <= pad_y; ++y)
          body(top + y, padded - y, false), body(top + last - y, padded + last + y, false);
      }
  });
}

}  // namespace

template <class T>
void reflect(const Volume& volume, int pad_y, int pad_x, const T* u, T* out) {
  const int width = volume.width, last = width - 1;
  for_rows(volume, pad_y, [=](int64_t row, int64_t padded_row, bool) {
    const T* from = u + row * width;
    T* to = out + padded_row * (width + 2 * pad_x) + pad_x;
    copy_rows(from, 0, to, 0, 1, width);
    for (int x = 1; x <= pad_x; ++x) to[-x] = from[x], to[last + x] = from[last - x];
  });
}

template <class T>
void reflect_backward(const Volume& volume, int pad_y, int pad_x, const T* grad, T* grad_u) {
  const int width = volume.width, last = width - 1;
  for_rows(volume, pad_y, [=](int64_t row, int64_t padded_row, bool own) {
    const T* from = grad + padded_row * (width + 2 * pad_x) + pad_x;
    T* to = grad_u + row * width;
    if (own) {
      copy_rows(from, 0, to, 0, 1, width);
    } else {
      for (int x = 0; x < width; ++x) to[x] += from[x];
    }
    for (int x = 1; x <= pad_x; ++x) to[x] += from[-x], to[last - x] += from[last + x];
  });
}

template void reflect(const Volume&, int, int, const float*, float*);
template void reflect(const Volume&, int, int, const double*, double*);
template void reflect_backward(const Volume&, int, int, const float*, float*);
template void reflect_backward(const Volume&, int, int, const double*, double*);

}  // namespace pdegcnn::cpu
