// From tensors to the structs of problems.h. Every size that a kernel relies on is checked here, for both devices.
#pragma once

#include <ATen/core/Tensor.h>
#include <ATen/ops/empty.h>

#include <optional>
#include <tuple>
#include <vector>

#include "flow.h"
#include "problems.h"

namespace pdegcnn {

using at::Tensor;
using MaybeTensor = std::optional<Tensor>;
using Tensors3 = std::tuple<Tensor, Tensor, Tensor>;
using Tensors4 = std::tuple<Tensor, Tensor, Tensor, Tensor>;
using Tensors5 = std::tuple<Tensor, Tensor, Tensor, Tensor, Tensor>;

// Half-precision features are computed with float32 tables.
inline at::ScalarType table_type(const Tensor& u) { return u.scalar_type() == at::kDouble ? at::kDouble : at::kFloat; }

inline Tensor checked(const Tensor& tensor, const char* name, at::IntArrayRef shape, at::ScalarType type,
                      const Tensor& u) {
  TORCH_CHECK_VALUE(tensor.sizes() == shape, name, " must have shape ", shape, ", not ", tensor.sizes());
  TORCH_CHECK_TYPE(tensor.scalar_type() == type, name, " must be ", type, ", not ", tensor.scalar_type());
  TORCH_CHECK_VALUE(tensor.device() == u.device(), name, " must be on ", u.device(), ", not ", tensor.device());
  return tensor.contiguous();
}

// An operator with a stencil takes u for `deep` if it is given `sources`.
inline Volume volume_of(const Tensor& u, bool deep = false) {
  TORCH_CHECK_VALUE(u.dim() == 5 + deep, "u must have ", 5 + deep, " dimensions, not shape ", u.sizes());
  const int64_t depth = deep ? u.size(3) : 1, points = u.size(2) * depth * u.size(-2) * u.size(-1);
  TORCH_CHECK_VALUE(points > 0 && points < (1 << 30), "a channel of u must hold 1 to 2^30 points, not ", points);
  return {u.size(0), u.size(1), int(u.size(2)), int(u.size(-2)), int(u.size(-1)), int(depth)};
}

// For an operator without one.
inline Volume any_volume_of(const Tensor& u) { return volume_of(u, u.dim() == 6); }

inline std::vector<int64_t> shape_of(const Volume& v, bool deep = false) {
  if (deep) return {v.batch, v.channels, v.orientations, v.depth, v.height, v.width};
  return {v.batch, v.channels, v.orientations, v.height, v.width};
}

// The stencil follows the table's `leading` dimensions.
inline Stencil stencil_of(at::IntArrayRef shape, size_t leading, bool deep, const char* name) {
  const size_t dimensions = leading + 3 + deep;
  TORCH_CHECK_VALUE(shape.size() == dimensions, name, " must have ", dimensions, " dimensions, not shape ", shape);
  const auto size = shape.slice(leading);
  for (int64_t extent : size) TORCH_CHECK_VALUE(extent % 2, name, " must have an odd stencil, not ", size);
  return {int(size[0]), int(size[1 + deep]), int(size[2 + deep]), deep ? int(size[1]) : 1};
}

template <class T>
T* pointer(const Tensor& tensor) {
  return tensor.defined() && tensor.numel() ? static_cast<T*>(tensor.data_ptr()) : nullptr;
}

inline const int32_t* checked_sources(const MaybeTensor& sources, const Stencil& stencil, const Tensor& u) {
  if (!sources) return nullptr;
  TORCH_CHECK_VALUE(sources->is_contiguous(), "sources must be contiguous");
  return pointer<int32_t>(checked(*sources, "sources", {u.size(2), stencil.orientations}, at::kInt, u));
}

// The tables of pdegcnn::evolve, checked against the features and contiguous. Absent ones are undefined.
struct EvolveArguments {
  bool deep;
  Volume volume;
  Stencil stencil{1, 1, 1};
  Tensor steps, offsets, weights, dilation, erosion;

  EvolveArguments(const Tensor& u, const MaybeTensor& steps_, const MaybeTensor& offsets_, const MaybeTensor& weights_,
                  const MaybeTensor& dilation_, const MaybeTensor& erosion_, const MaybeTensor& sources)
      : deep(sources.has_value()), volume(volume_of(u, deep)) {
    const int64_t c = volume.channels, o = volume.orientations, planes[] = {c, o};
    TORCH_CHECK_VALUE(weights_ || dilation_ || erosion_, "evolve needs at least one table");
    if (weights_) {
      TORCH_CHECK_VALUE(steps_ && offsets_, "weights need steps and offsets");
      steps = checked(*steps_, "steps", at::IntArrayRef(planes, 1 + deep), at::kInt, u);
      offsets = checked(*offsets_, "offsets", {c, o, 2}, at::kInt, u);
      weights = checked(*weights_, "weights", {c, o, 2, 2, 2}, table_type(u), u);
    }
    if (dilation_ || erosion_) stencil = stencil_of((dilation_ ? *dilation_ : *erosion_).sizes(), 2, deep, "costs");
    stencil.sources = checked_sources(sources, stencil, u);
    const auto costs = shape_of({c, o, stencil.orientations, stencil.height, stencil.width, stencil.depth}, deep);
    if (dilation_) dilation = checked(*dilation_, "dilation", costs, table_type(u), u);
    if (erosion_) erosion = checked(*erosion_, "erosion", costs, table_type(u), u);
  }

  template <class T>
  Evolution<T> problem() const {
    const Shift<T> shift{pointer<int32_t>(steps), pointer<int32_t>(offsets), pointer<T>(weights), deep};
    return {volume, stencil, shift, pointer<T>(dilation), pointer<T>(erosion)};
  }

  at::ScalarType winner_type() const { return stencil.fits_byte() ? at::kByte : at::kInt; }
};

// Operators return an empty tensor for what does not apply.
inline Tensor empty_gradient(const Tensor& table, const Tensor& u) {
  return at::empty(table.defined() ? table.sizes() : at::IntArrayRef{0}, u.options().dtype(table_type(u)));
}

inline Tensor zero_gradient(const Tensor& table, const Tensor& u) { return empty_gradient(table, u).zero_(); }

// What pdegcnn::evolve_backward takes besides, and the table gradients that it returns, not yet cleared.
struct EvolveBackwardArguments {
  Tensor grad, u, addend, dilation_winners, erosion_winners, grad_weights, grad_dilation, grad_erosion;

  EvolveBackwardArguments(const EvolveArguments& tables, const Tensor& grad_, const MaybeTensor& u_,
                          const Tensor& dilated, const Tensor& eroded, const MaybeTensor& addend_ = {})
      : grad(grad_.contiguous()),
        grad_weights(empty_gradient(tables.weights, grad)),
        grad_dilation(empty_gradient(tables.dilation, grad)),
        grad_erosion(empty_gradient(tables.erosion, grad)) {
    if (tables.weights.defined()) {
      TORCH_CHECK_VALUE(u_, "the gradient of weights needs u");
      u = checked(*u_, "u", grad.sizes(), grad.scalar_type(), grad);
    }
    if (addend_) addend = checked(*addend_, "addend", grad.sizes(), grad.scalar_type(), grad);
    const auto type = tables.winner_type();
    if (tables.dilation.defined()) dilation_winners = checked(dilated, "dilation_winners", grad.sizes(), type, grad);
    if (tables.erosion.defined()) erosion_winners = checked(eroded, "erosion_winners", grad.sizes(), type, grad);
  }

  Winners winners() const { return {pointer<void>(dilation_winners), pointer<void>(erosion_winners)}; }

  template <class T>
  TableGradients<T> gradients() const {
    return {pointer<T>(grad_weights), pointer<T>(grad_dilation), pointer<T>(grad_erosion)};
  }
};

// `table` is the shape [orientations, out channels, in channels of a group, *stencil].
inline Correlation correlation_of(const Tensor& u, at::IntArrayRef table, int64_t pad_y, int64_t pad_x,
                                  int64_t pad_z = 0, const MaybeTensor& sources = {}) {
  const Volume in = volume_of(u, sources.has_value());
  Stencil stencil = stencil_of(table, 3, sources.has_value(), "table");
  stencil.sources = checked_sources(sources, stencil, u);
  const int64_t groups = table[2] > 0 ? in.channels / table[2] : 0;
  TORCH_CHECK_VALUE(table[0] == in.orientations && groups > 0 && groups * table[2] == in.channels && table[1] > 0 &&
                        table[1] % groups == 0,
                    "a table of shape ", table, " does not fit u of shape ", u.sizes());
  const auto result = [&](int extent, int64_t padding, int taps) {
    TORCH_CHECK_VALUE(padding >= 0 && padding < taps, "padding must be less than the stencil, not ", padding);
    TORCH_CHECK_VALUE(extent + 2 * padding >= taps, "u of shape ", u.sizes(), " is smaller than the stencil");
    return int(extent + 2 * padding - taps + 1);
  };
  Volume out = in;
  out.channels = table[1];
  out.depth = result(in.depth, pad_z, stencil.depth);
  out.height = result(in.height, pad_y, stencil.height);
  out.width = result(in.width, pad_x, stencil.width);
  return {in, out, stencil, int(groups), int(pad_z), int(pad_y), int(pad_x)};
}

// Features, a number for each channel of the result, and a matrix if the channels are mixed: checked and contiguous.
struct MixArguments {
  Volume out;
  Tensor u, weight, gain;

  MixArguments(const Tensor& u_, const MaybeTensor& weight_, const Tensor& gain_)
      : out(any_volume_of(u_)), u(u_.contiguous()) {
    if (weight_) {
      out.channels = gain_.numel();
      weight = checked(*weight_, "weight", {out.channels, u.size(1)}, table_type(u), u);
    }
    TORCH_CHECK_VALUE(out.channels > 0 && u.size(1) > 0, "u and the result must have channels");
    gain = per_channel(gain_, "gain");
  }

  std::vector<int64_t> shape() const { return shape_of(out, u.dim() == 6); }

  Tensor per_channel(const Tensor& values, const char* name) const {
    return checked(values, name, {out.channels}, table_type(u), u);
  }

  // Undefined if they are absent.
  Tensor like_result(const MaybeTensor& features, const char* name) const {
    return features ? checked(*features, name, shape(), u.scalar_type(), u) : Tensor();
  }

  int64_t statistics_size() const { return u.size(1) + out.channels + (weight.defined() ? weight : gain).numel(); }

  void check_points() const {
    TORCH_CHECK_VALUE(out.batch * out.channel() > 1, "batch normalisation needs more than one point");
  }
};

struct FlowArguments {
  Tensor velocity;
  int64_t channels, orientations;
  double t;

  FlowArguments(const Tensor& velocity_, int64_t orientations, double t)
      : channels(velocity_.size(0)), orientations(orientations), t(t) {
    TORCH_CHECK_VALUE(orientations > 0 && orientations < (1 << 30), "there cannot be ", orientations, " orientations");
    velocity = checked(velocity_, "velocity", {channels, 3}, table_type(velocity_), velocity_);
  }

  template <class T>
  Flow<T> problem() const {
    return {channels, int(orientations), pointer<T>(velocity), T(t)};
  }

  Tensors3 empty_tables() const {
    const auto integers = velocity.options().dtype(at::kInt);
    return {at::empty({channels}, integers), at::empty({channels, orientations, 2}, integers),
            at::empty({channels, orientations, 2, 2, 2}, velocity.options())};
  }

  Tensor like_weights(const Tensor& grad) const {
    return checked(grad, "grad", {channels, orientations, 2, 2, 2}, velocity.scalar_type(), velocity);
  }
};

}  // namespace pdegcnn
