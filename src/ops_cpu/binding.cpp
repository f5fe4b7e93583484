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

#define PDEGCNN_DISPATCH(tensor, name, ...) \
  AT_DISPATCH_FLOATING_TYPES((tensor).scalar_type(), name, [&] { using T = scalar_t; __VA_ARGS__; })

Tensors3 evolve_op(const Tensor& u, const MaybeTensor& turns, const MaybeTensor& offsets, const MaybeTensor& weights,
                   const MaybeTensor& dilation, const MaybeTensor& erosion, bool record) {
  const EvolveArguments arguments(u, turns, offsets, weights, dilation, erosion);
  const auto winners = [&](bool used) { return allocate(record && used ? u.sizes() : at::IntArrayRef{0}, arguments.winner_type()); };
  const Tensor input = u.contiguous(), out = allocate(u.sizes(), u.scalar_type());
  const Tensor dilated = winners(dilation.has_value()), eroded = winners(erosion.has_value());
  PDEGCNN_DISPATCH(u, "evolve",
                   evolve(arguments.problem<T>(), pointer<T>(input), pointer<T>(out), {pointer<void>(dilated), pointer<void>(eroded)}));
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

Tensor correlate_table_gradient_op(const Tensor& grad, const Tensor& u, const Tensor& table, int64_t pad_y, int64_t pad_x) {
  const Correlation problem = correlation_of(u, table.sizes(), pad_y, pad_x);
  const Tensor input = u.contiguous(), upstream = checked(grad, "grad", shape_of(problem.out), u.scalar_type(), u);
  const Tensor out = at::empty(table.sizes(), u.options());
  PDEGCNN_DISPATCH(u, "correlate_table_gradient",
                   correlate_table_gradient(problem, pointer<T>(upstream), pointer<T>(input), pointer<T>(out)));
  return out;
}

struct MixArguments {
  Volume in, out;
  Tensor u, weight;

  MixArguments(const Tensor& u_, const MaybeTensor& weight_) : in(volume_of(u_)), out(in), u(u_.contiguous()) {
    TORCH_CHECK_VALUE(in.channels > 0, "u must have channels");
    if (!weight_) return;
    out.channels = weight_->size(0);
    weight = checked(*weight_, "weight", {out.channels, in.channels}, u.scalar_type(), u);
  }

  Tensor per_channel(const Tensor& values, const char* name) const {
    return checked(values, name, {out.channels}, u.scalar_type(), u);
  }
  Tensor new_per_channel() const { return at::empty({out.channels}, u.options()); }

  template <class T>
  Mix<T> problem() const {
    return {in.batch, in.channel(), int(in.channels), int(out.channels), pointer<T>(u), pointer<T>(weight)};
  }
};

Tensor mix_affine_op(const Tensor& u, const MaybeTensor& weight, const Tensor& mean_, const Tensor& scale_,
                     const Tensor& bias_) {
  const MixArguments mix(u, weight);
  const Tensor mean = mix.per_channel(mean_, "mean"), scale = mix.per_channel(scale_, "scale");
  const Tensor bias = mix.per_channel(bias_, "bias"), out = allocate(shape_of(mix.out), u.scalar_type());
  PDEGCNN_DISPATCH(u, "mix_affine",
                   mix_normalize(mix.problem<T>(), pointer<T>(mean), pointer<T>(scale), pointer<T>(bias), pointer<T>(out)));
  return out;
}

Tensors3 mix_norm_op(const Tensor& u, const MaybeTensor& weight, const Tensor& gain, const Tensor& bias, double eps) {
  const MixArguments mix(u, weight);
  const Tensor mean = mix.new_per_channel(), variance = mix.new_per_channel();
  PDEGCNN_DISPATCH(u, "mix_norm", mix_moments(mix.problem<T>(), pointer<T>(mean), pointer<T>(variance)));
  const Tensor scale = mix.per_channel(gain, "gain").mul(variance.add(eps).rsqrt());
  return {mix_affine_op(mix.u, weight, mean, scale, bias), mean, variance};
}

Tensors4 mix_norm_backward_op(const Tensor& grad_, const Tensor& u, const MaybeTensor& weight, const Tensor& gain_,
                              const Tensor& mean_, const Tensor& variance, double eps) {
  const MixArguments mix(u, weight);
  const Tensor grad = checked(grad_, "grad", shape_of(mix.out), u.scalar_type(), u);
  const Tensor gain = mix.per_channel(gain_, "gain"), mean = mix.per_channel(mean_, "mean");
  const Tensor inverse_std = mix.per_channel(variance, "variance").add(eps).rsqrt();
  const Tensor grad_u = allocate(u.sizes(), u.scalar_type()), grad_weight = zero_gradient(mix.weight, u);
  const Tensor grad_gain = mix.new_per_channel(), grad_bias = mix.new_per_channel();
  PDEGCNN_DISPATCH(u, "mix_norm_backward",
                   mix_norm_backward(mix.problem<T>(), pointer<T>(grad), pointer<T>(mean), pointer<T>(inverse_std),
                                     pointer<T>(gain), pointer<T>(grad_u), pointer<T>(grad_weight),
                                     pointer<T>(grad_gain), pointer<T>(grad_bias)));
  return {grad_u, grad_weight, grad_gain, grad_bias};
}

}  // namespace

TORCH_LIBRARY_IMPL(pdegcnn, CPU, m) {
  m.impl("evolve", evolve_op);
  m.impl("evolve_backward", evolve_backward_op);
  m.impl("correlate", correlate_op);
  m.impl("correlate_table_gradient", correlate_table_gradient_op);
  m.impl("mix_affine", mix_affine_op);
  m.impl("mix_norm", mix_norm_op);
  m.impl("mix_norm_backward", mix_norm_backward_op);
}

}  // namespace pdegcnn::cpu
