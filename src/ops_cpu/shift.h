// Convection of one channel: the same eight weights over a whole plane.
//
// Loop order is orientation, depth, row, vector. A window that sticks out of the image is first copied with its zeros,
// so the inner loops have no edge cases.
#pragma once

#include <array>

#include "planes.h"

namespace pdegcnn::cpu {

template <class T>
class Shifter {
 public:
  // No rectangle that it is given may exceed rows × columns.
  Shifter(const Shift<T>& shift, const Volume& volume, int rows, int columns)
      : shift_(shift),
        volume_(volume),
        pitch_(round_up(columns + 1, kLanes<T>)),
        stride_((rows + 1) * pitch_),
        windows_(shift.weights ? 2 * stride_ : 0) {}

  // Writes `rect` of the shifted channel, times `sign`, to `out`, and says whether it holds a NaN.
  bool forward(int64_t channel, Planes<const T> u, const Rect& rect, T sign, Planes<T> out) {
    bool has_nan = false;
    for (int plane = 0; plane < volume_.orientations * volume_.depth; ++plane) {
      const int o = plane / volume_.depth, z = plane % volume_.depth;
      const int64_t entry = channel * volume_.orientations + o;
      const Rect read = {rect.y + dy(entry), rect.x + dx(entry), rect.rows + 1, rect.columns + 1};
      std::array<Planes<const T>, 2> sources;
      for (int a = 0; a < 2; ++a) sources[a] = window(u, shift_.step(volume_, channel, {o, z}, a), read, a);
      with_lanes<T>(rect.columns, [&](auto lanes) {
        has_nan |= (rect.rows >= 4 ? interpolate<lanes, 4> : interpolate<lanes, 1>)(sources, shift_.weights + 8 * entry,
                                                                                    sign, rect, out.deeper(z).from(o));
      });
    }
    return has_nan;
  }

  // Writes the channel's gradient to `grad_u`, and adds to `grad_weights` [orientations, 8].
  //
  // A plane was read by two of the output. One set of loads from their gradients serves both results.
  void backward(int64_t channel, Planes<const T> grad, Planes<const T> u, Planes<T> grad_u, T* grad_weights) {
    for (int plane = 0; plane < volume_.orientations * volume_.depth; ++plane) {
      const int o = plane / volume_.depth, z = plane % volume_.depth;
      Planes<const T> grads[2];
      T weights[8], sums[8];
      Plane outputs[2];
      for (int a = 0; a < 2; ++a) {
        outputs[a] = shift_.step(volume_, channel, {o, z}, a, -1);
        const int64_t entry = channel * volume_.orientations + outputs[a].o;
        grads[a] = window(grad, outputs[a], {-dy(entry) - 1, -dx(entry) - 1, volume_.height + 1, volume_.width + 1}, a);
        std::reverse_copy(shift_.weights + 8 * entry + 4 * a, shift_.weights + 8 * entry + 4 * a + 4, weights + 4 * a);
      }
      with_lanes<T>(volume_.width, [&](auto lanes) {
        transpose<lanes>(grads, weights, u.deeper(z).at(o), grad_u.deeper(z).at(o), sums);
      });
      for (int k = 0; k < 8; ++k) grad_weights[8 * outputs[k / 4].o + (k ^ 3)] += sums[k];
    }
  }

 private:
  int dy(int64_t entry) const { return clamp_offset(shift_.offsets[2 * entry], volume_.height); }
  int dx(int64_t entry) const { return clamp_offset(shift_.offsets[2 * entry + 1], volume_.width); }

  Planes<const T> window(Planes<const T> planes, Plane plane, const Rect& wanted, int slot) {
    const Rect image = volume_.has(plane) ? image_of(volume_) : Rect{};
    planes = planes.deeper(volume_.has(plane) ? plane.z : 0).from(plane.o);
    if (wanted.within(image) == wanted) return planes.from(0, wanted.y, wanted.x);
    T* copy = windows_.data() + slot * stride_;
    copy_padded(planes.origin, planes.pitch, image, wanted, copy, pitch_);
    return {copy, pitch_, stride_};
  }

  template <int Lanes, int Rows>
  static bool interpolate(const std::array<Planes<const T>, 2> sources, const T* weights, T sign, Rect rect,
                          Planes<T> out) {
    using V = Vec<T, Lanes>;
    V w[8];
    for (int k = 0; k < 8; ++k) w[k] = broadcast<V>(sign * weights[k]);
    auto nan = V{} != V{};
    PDEGCNN_FOR_BLOCKS (y, rect.rows, Rows) {
      PDEGCNN_FOR_BLOCKS (x, rect.columns, Lanes) {
        V sums[Rows] = {};
        PDEGCNN_UNROLL
        for (int a = 0; a < 2; ++a) {
          const T* from = sources[a].at(0, y, x);
          PDEGCNN_UNROLL
          for (int r = 0; r <= Rows; ++r, from += sources[a].pitch) {  // a row serves the two results next to it
            const V left = load<V>(from), right = load<V>(from + 1);
            if (r > 0) sums[r - 1] = sums[r - 1] + w[4 * a + 2] * left + w[4 * a + 3] * right;
            if (r < Rows) sums[r] = sums[r] + w[4 * a] * left + w[4 * a + 1] * right;
          }
        }
        PDEGCNN_UNROLL
        for (int r = 0; r < Rows; ++r) {
          nan |= sums[r] != sums[r];
          store(out.at(0, y + r, x), sums[r]);
        }
      }
    }
    return any(nan);
  }

  template <int Lanes>
  void transpose(const Planes<const T>* grads, const T* weights, const T* u, T* grad_u, T* sums) const {
    using V = Vec<T, Lanes>;
    const int width = volume_.width, last = width - Lanes;
    V totals[8] = {};
    // The lanes that only a row's last vector covers.
    const auto unseen = lane_numbers<V>() >= T(round_up(width, Lanes) - width);
    for (int y = 0; y < volume_.height; ++y, u += width, grad_u += width) {
      const T* rows[4] = {grads[0].at(0, y), grads[0].at(0, y + 1), grads[1].at(0, y), grads[1].at(0, y + 1)};
      const auto visit = [&](int x, V value) {
        V sum = {};
        PDEGCNN_UNROLL
        for (int k = 0; k < 8; ++k) {
          const V g = load<V>(rows[k / 2] + x + k % 2);
          sum += weights[k] * g;
          totals[k] += value * g;
        }
        store(grad_u + x, sum);
      };
      for (int x = 0; x < last; x += Lanes) visit(x, load<V>(u + x));
      visit(last, unseen ? load<V>(u + last) : V{});
    }
    for (int k = 0; k < 8; ++k) sums[k] = sum_lanes(totals[k]);
  }

  const Shift<T> shift_;
  const Volume volume_;
  const ptrdiff_t pitch_, stride_;
  Scratch<T> windows_;
};

}  // namespace pdegcnn::cpu
