// Registers the CPU kernels for the operators that pdegcnn/ops/library.py defines, and lends them torch's threads.
#include <ATen/Dispatch.h>
#include <ATen/Parallel.h>
#include <ATen/TensorIterator.h>
#include <torch/library.h>

#include "arguments.h"
#include "kernels.h"
#include "allocate.h"

namespace pdegcnn::cpu {

// at::parallel_for is a template that runs serially unless this file is compiled with OpenMP, which Apple's compiler
// lacks. TensorIterator's loop is compiled into torch, so it reaches torch's own thread pool from any compiler.
void parallel(int64_t count, const std::function<void(Tasks&)>& worker) {
  if (count == 0) return;
  Tasks tasks(count);
  const Tensor threads = at::empty({std::min<int64_t>(count, at::get_num_threads())}, at::kByte);
  at::TensorIteratorConfig().add_output(threads).add_input(threads).build().for_each(
      [&](char**, const int64_t*, int64_t, int64_t) { worker(tasks); }, /*grain_size=*/1);
}

namespace {

#define PDEGCNN_DISPATCH(tensor, name, ...)                      \
  AT_DISPATCH_FLOATING_TYPES((tensor).scalar_type(), name, [&] { \
    using T = scalar_t;                                          \
    __VA_ARGS__;                                                 \
  })

Tensors3 evolve_op(const Tensor& u, const MaybeTensor& turns, const MaybeTensor& offsets, const MaybeTensor& weights,
                   const MaybeTensor& dilation, const MaybeTensor& erosion, bool record) {
  const EvolveArguments arguments(u, turns, offsets, weights, dilation, erosion);
  const auto winners = [&](bool used) {
    return allocate(record && used ? u.sizes() : at::IntArrayRef{0}, arguments.winner_type());
  };
  const Tensor input = u.contiguous(), out = allocate(u.sizes(), u.scalar_type());
  const Tensor dilated = winners(dilation.has_value()), eroded = winners(erosion.has_value());
  PDEGCNN_DISPATCH(u, "evolve",
                   evolve(arguments.problem<T>(), pointer<T>(input), pointer<T>(out),
                          {pointer<void>(dilated), pointer<void>(eroded)}));
  return {out, dilated, eroded};
}

Tensors4 evolve_backward_op(const Tensor& grad, const MaybeTensor& u, const MaybeTensor& turns,
                            const MaybeTensor& offsets, const MaybeTensor& weights, const MaybeTensor& dilation,
                            const MaybeTensor& erosion, const Tensor& dilation_winners, const Tensor& erosion_winners) {
  const EvolveArguments arguments(grad, turns, offsets, weights, dilation, erosion);
  const EvolveBackwardArguments more(arguments, grad, u, dilation_winners, erosion_winners);
  const Tensor grad_u = allocate(grad.sizes(), grad.scalar_type());
  PDEGCNN_DISPATCH(grad, "evolve_backward",
                   evolve_backward(arguments.problem<T>(), pointer<T>(more.grad), pointer<T>(more.u), more.winners(),
                                   pointer<T>(grad_u), more.gradients<T>()));
  return {grad_u, more.grad_weights, more.grad_dilation, more.grad_erosion};
}

Tensor correlate_op(const Tensor& u, const Tensor& table, int64_t pad_y, int64_t pad_x) {
  const Correlation problem = correlation_of(u, table.sizes(), pad_y, pad_x);
  const Tensor input = u.contiguous(), weights = checked(table, "table", table.sizes(), table_type(u), u);
  const Tensor out = allocate(shape_of(problem.out), u.scalar_type());
  PDEGCNN_DISPATCH(u, "correlate", correlate(problem, pointer<T>(input), pointer<T>(weights), pointer<T>(out)));
  return out;
}

Tensor correlate_table_gradient_op(const Tensor& grad, const Tensor& u, const Tensor& table, int64_t pad_y,
                                   int64_t pad_x) {
  const Correlation problem = correlation_of(u, table.sizes(), pad_y, pad_x);
  const Tensor input = u.contiguous(), upstream = checked(grad, "grad", shape_of(problem.out), u.scalar_type(), u);
  const Tensor out = at::empty(table.sizes(), u.options());
  PDEGCNN_DISPATCH(u, "correlate_table_gradient",
                   correlate_table_gradient(problem, pointer<T>(upstream), pointer<T>(input), pointer<T>(out)));
  return out;
}

// Features with the batch and the points of `like`, and any number of channels.
Tensor alongside(const MaybeTensor& features, const char* name, const Tensor& like) {
  if (!features) return {};
  Volume volume = volume_of(like);
  volume.channels = volume_of(*features).channels;
  TORCH_CHECK_VALUE(volume.channels > 0, name, " must have channels");
  return checked(*features, name, shape_of(volume), like.scalar_type(), like);
}

template <class T>
Channels<T> channels_of(const Tensor& features) {
  if (!features.defined()) return {};
  return {pointer<T>(features), features.size(0), volume_of(features).channel(), int(features.size(1))};
}

std::tuple<Tensor, Tensor> channel_products_op(const MaybeTensor& left_, const Tensor& right_, const Tensor& centre_) {
  const Tensor left = alongside(left_, "left", right_), right = alongside(right_, "right", right_);
  const Tensor centre = checked(centre_, "centre", {right.size(1)}, right.scalar_type(), right);
  const int64_t rows = (left_ ? left : right).size(1);
  const Tensor products = at::empty({rows, right.size(1)}, at::kDouble), sums = at::empty({rows}, at::kDouble);
  PDEGCNN_DISPATCH(right, "channel_products",
                   channel_products(channels_of<T>(left), channels_of<T>(right), pointer<T>(centre),
                                    pointer<double>(products), pointer<double>(sums)));
  return {products, sums};
}

void affine_into(const Tensor& out, const Tensor& first, const Tensor& second, const Tensor& weight_,
                 const Tensor& bias_) {
  const int64_t inputs = first.size(1) + (second.defined() ? second.size(1) : 0);
  const Tensor weight = checked(weight_, "weight", {out.size(1), inputs}, first.scalar_type(), first);
  const Tensor bias = checked(bias_, "bias", {out.size(1)}, first.scalar_type(), first);
  PDEGCNN_DISPATCH(first, "channel_affine",
                   channel_affine(channels_of<T>(first), channels_of<T>(second), pointer<T>(weight), pointer<T>(bias),
                                  out.size(1), pointer<T>(out)));
}

Tensor channel_affine_op(const Tensor& first, const MaybeTensor& second, const Tensor& weight, const Tensor& bias) {
  Volume volume = volume_of(first);
  volume.channels = bias.numel();
  const Tensor out = allocate(shape_of(volume), first.scalar_type());
  affine_into(out, alongside(first, "first", first), alongside(second, "second", first), weight, bias);
  return out;
}

void channel_affine_in_place_op(const Tensor& u, const Tensor& weight, const Tensor& bias) {
  TORCH_CHECK_VALUE(u.is_contiguous(), "u must be contiguous");
  affine_into(u, alongside(u, "u", u), {}, weight, bias);
}

Tensor project_backward_op(const Tensor& grad_, const Tensor& u_, const Tensor& maxima_) {
  const Volume volume = volume_of(u_);
  const int64_t shape[] = {volume.batch, volume.channels, volume.height, volume.width};
  const Tensor u = u_.contiguous(), grad = checked(grad_, "grad", shape, u.scalar_type(), u);
  const Tensor maxima = checked(maxima_, "maxima", shape, u.scalar_type(), u),
               out = allocate(u.sizes(), u.scalar_type());
  PDEGCNN_DISPATCH(u, "project_backward",
                   project_backward(volume, pointer<T>(grad), pointer<T>(u), pointer<T>(maxima), pointer<T>(out)));
  return out;
}

// The point of a plane of `from` that each point of a plane of `to` takes, as in torch's nearest interpolation.
std::vector<int32_t> nearest_points(const Volume& from, const Volume& to) {
  const auto nearest = [](int i, int in, int out) { return std::min(int(i * (float(in) / out)), in - 1); };
  std::vector<int32_t> points;
  for (int y = 0; y < to.height; ++y)
    for (int x = 0; x < to.width; ++x)
      points.push_back(nearest(y, from.height, to.height) * from.width + nearest(x, from.width, to.width));
  return points;
}

Tensor resized(const Tensor& u, int64_t height, int64_t width) {
  const Volume volume = volume_of(u);
  return allocate({volume.batch, volume.channels, volume.orientations, height, width}, u.scalar_type());
}

Tensor resample_op(const Tensor& u_, int64_t height, int64_t width) {
  const Tensor u = u_.contiguous(), out = resized(u, height, width);
  const std::vector<int32_t> points = nearest_points(volume_of(u), volume_of(out));
  PDEGCNN_DISPATCH(u, "resample", pick(volume_of(u), points.data(), points.size(), pointer<T>(u), pointer<T>(out)));
  return out;
}

Tensor resample_backward_op(const Tensor& grad_, int64_t height, int64_t width) {
  const Tensor grad = grad_.contiguous(), out = resized(grad, height, width);
  const std::vector<int32_t> points = nearest_points(volume_of(out), volume_of(grad));
  PDEGCNN_DISPATCH(grad, "resample_backward",
                   pick_backward(volume_of(out), points.data(), points.size(), pointer<T>(grad), pointer<T>(out)));
  return out;
}

}  // namespace

TORCH_LIBRARY_IMPL(pdegcnn, CPU, m) {
  m.impl("evolve", evolve_op);
  m.impl("evolve_backward", evolve_backward_op);
  m.impl("correlate", correlate_op);
  m.impl("correlate_table_gradient", correlate_table_gradient_op);
  m.impl("channel_products", channel_products_op);
  m.impl("channel_affine", channel_affine_op);
  m.impl("channel_affine_", channel_affine_in_place_op);
  m.impl("project_backward", project_backward_op);
  m.impl("resample", resample_op);
  m.impl("resample_backward", resample_backward_op);
}

TORCH_LIBRARY_FRAGMENT(pdegcnn, m) { m.def("add_max_burst", add_max_burst); }

}  // namespace pdegcnn::cpu
