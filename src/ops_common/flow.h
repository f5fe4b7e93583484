// The tables of a shift by velocity [channels, 3] for the time t, as pdegcnn/ops/shifts.py defines them.
//
// This is the one piece of native code that knows geometry. In torch, it and its gradient are a hundred operators.
#pragma once

#include <cmath>

#include "problems.h"

namespace pdegcnn {

template <class T>
struct Flow {
  int64_t channels;
  int orientations;
  const T* velocity;
  T t;
};

// The chord of the arc exp(c) from orientation o, with c = −t · velocity.
template <class T>
class Arc {
 public:
  PDEGCNN_ANYWHERE Arc(const Flow<T>& flow, int64_t channel, int o)
      : channel_(channel), entry_(channel * flow.orientations + o), first_(o == 0), t_(flow.t) {
    const T* velocity = flow.velocity + 3 * channel;
    forward_ = -t_ * velocity[0], sideways_ = -t_ * velocity[1];
    const T turn = -t_ * velocity[2], half = turn / 2, square = half * half;
    const bool small = std::abs(half) < T(0.02);
    chord_ = small ? 1 + square * (square / 120 - T(1) / 6) : std::sin(half) / half;
    chord_slope_ = small ? half * (square / 30 - T(1) / 3) : (std::cos(half) - chord_) / half;
    const T angle = T(o * (kTurn / flow.orientations)) + half;
    cos_ = std::cos(angle), sin_ = std::sin(angle), per_radian_ = T(flow.orientations / kTurn);
    position_[0] = turn * per_radian_;
    position_[1] = sin_ * (chord_ * forward_) + cos_ * (chord_ * sideways_);
    position_[2] = cos_ * (chord_ * forward_) - sin_ * (chord_ * sideways_);
  }

  // Its part of the three tables.
  PDEGCNN_ANYWHERE void write(int32_t* turns, int32_t* offsets, T* weights) const {
    if (first_) turns[channel_] = whole(0);
    offsets[2 * entry_] = whole(1), offsets[2 * entry_ + 1] = whole(2);
    for (int k = 0; k < 8; ++k) weights[8 * entry_ + k] = share(k, 0) * share(k, 1) * share(k, 2);
  }

  // Adds its part of the gradient of the channel's velocity to `totals`.
  PDEGCNN_ANYWHERE void pull_back(const T* grad_weights, T* totals) const {
    const T* grad = grad_weights + 8 * entry_;
    T pull[3] = {};  // the gradient of the position
    for (int k = 0; k < 8; ++k)
      for (int axis = 0; axis < 3; ++axis)
        pull[axis] += (upper(k, axis) ? grad[k] : -grad[k]) * share(k, (axis + 1) % 3) * share(k, (axis + 2) % 3);
    const T along = cos_ * pull[2] + sin_ * pull[1], across = cos_ * pull[1] - sin_ * pull[2];
    const T stretch = forward_ * along + sideways_ * across, twist = forward_ * across - sideways_ * along;
    totals[0] -= t_ * chord_ * along;
    totals[1] -= t_ * chord_ * across;
    totals[2] -= t_ * (pull[0] * per_radian_ + (chord_slope_ * stretch + chord_ * twist) / 2);
  }

 private:
  static constexpr double kTurn = 6.283185307179586;
  static constexpr int kFar = 1 << 24;  // beyond any image, and exact in float32

  PDEGCNN_ANYWHERE static bool upper(int corner, int axis) { return corner >> (2 - axis) & 1; }

  PDEGCNN_ANYWHERE T share(int corner, int axis) const {
    const T fraction = position_[axis] - std::floor(position_[axis]);
    return upper(corner, axis) ? fraction : 1 - fraction;
  }

  PDEGCNN_ANYWHERE int whole(int axis) const {
    const T value = std::floor(position_[axis]);
    return value != value ? 0 : value < -kFar ? -kFar : value > kFar ? kFar : int(value);
  }

  int64_t channel_, entry_;
  bool first_;
  T t_, forward_, sideways_, chord_, chord_slope_, cos_, sin_, per_radian_;
  T position_[3];  // in orientations, y and x
};

}  // namespace pdegcnn
