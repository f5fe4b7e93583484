// Registers the CUDA kernels for the operators that pdegcnn/ops/native defines.
#include <ATen/Context.h>
#include <c10/cuda/CUDAGuard.h>
#include <c10/cuda/CUDAStream.h>
#include <torch/library.h>

#include <atomic>

#include "arguments.h"
#include "kernels.h"

namespace pdegcnn::cuda {
namespace {

constexpr int kBlocksPerProcessor = 32;

// Unless it is 0, no grid is larger. With it the self-check makes blocks loop, which would otherwise take huge inputs.
std::atomic<int> block_limit{0};

// One call of an operator, on the device and the current stream of its features.
struct Call {
  c10::cuda::CUDAGuard guard;
  std::vector<Tensor> scratch;  // torch's allocator reuses it only for later work on the same stream
  Context context;

  explicit Call(const Tensor& u) : guard(u.device()) {
    const auto type = u.scalar_type();
    TORCH_CHECK_TYPE(type == at::kFloat || type == at::kDouble || type == at::kHalf || type == at::kBFloat16,
                     "features must be float32, float64, float16 or bfloat16, not ", type);
    int processors = 0;
    check(cudaDeviceGetAttribute(&processors, cudaDevAttrMultiProcessorCount, u.get_device()), "counting processors");
    const int limit = block_limit;
    context = {c10::cuda::getCurrentCUDAStream().stream(), limit > 0 ? limit : processors * kBlocksPerProcessor,
               at::globalContext().deterministicAlgorithms(),
               [this, options = u.options().dtype(at::kByte)](size_t bytes) {
                 return scratch.emplace_back(at::empty({int64_t(bytes)}, options)).data_ptr();
               }};
  }
};

#define PDEGCNN_DISPATCH(tensor, ...)          \
  if ((tensor).scalar_type() == at::kDouble) { \
    using T = double;                          \
    __VA_ARGS__;                               \
  } else {                                     \
    using T = float;                           \
    __VA_ARGS__;                               \
  }

template <class T>
Features<T> features(const Tensor& tensor) {
  if (!tensor.defined()) return {};
  const auto type = tensor.scalar_type();
  return {tensor.data_ptr(), type == at::kHalf       ? Storage::kHalf
                             : type == at::kBFloat16 ? Storage::kBfloat16
                                                     : Storage::kFull};
}

Tensors3 shift_table_op(const Tensor& velocity, int64_t orientations, double t) {
  Call call(velocity);
  const FlowArguments flow(velocity, orientations, t);
  const Tensors3 tables = flow.empty_tables();
  PDEGCNN_DISPATCH(velocity, shift_table(flow.problem<T>(), pointer<int32_t>(std::get<0>(tables)),
                                         pointer<int32_t>(std::get<1>(tables)), pointer<T>(std::get<2>(tables)),
                                         call.context))
  return tables;
}

Tensor shift_table_backward_op(const Tensor& grad_, const Tensor& velocity, double t) {
  Call call(velocity);
  const FlowArguments flow(velocity, grad_.size(1), t);
  const Tensor grad = flow.like_weights(grad_), out = empty_gradient(flow.velocity, velocity);
  PDEGCNN_DISPATCH(velocity, shift_table_backward(flow.problem<T>(), pointer<T>(grad), pointer<T>(out), call.context))
  return out;
}

// Bytes that hold a Tap for each cost.
std::vector<int64_t> shape_of_taps(const Tensor& costs) {
  static_assert(sizeof(Tap<float>) == 16 && sizeof(Tap<double>) == 16);
  std::vector<int64_t> shape = costs.sizes().vec();
  shape.push_back(16);
  return shape;
}

Tensor sort_taps_op(const Tensor& costs_) {
  Call call(costs_);
  const Stencil stencil = stencil_of(costs_.sizes(), 2, costs_.dim() == 6, "costs");
  const Tensor costs = checked(costs_, "costs", costs_.sizes(), table_type(costs_), costs_);
  const Tensor sorted = at::empty(shape_of_taps(costs), costs.options().dtype(at::kByte));
  PDEGCNN_DISPATCH(costs, sort_taps(costs.size(0) * costs.size(1), stencil, pointer<T>(costs), pointer<Tap<T>>(sorted),
                                    call.context))
  return sorted;
}

Tensors3 evolve_sorted_op(const Tensor& u, const MaybeTensor& steps, const MaybeTensor& offsets,
                          const MaybeTensor& weights, const MaybeTensor& dilation, const MaybeTensor& erosion,
                          bool record, const MaybeTensor& dilation_taps, const MaybeTensor& erosion_taps,
                          const MaybeTensor& sources) {
  Call call(u);
  const EvolveArguments arguments(u, steps, offsets, weights, dilation, erosion, sources);
  const auto sorted = [&](const Tensor& costs, const MaybeTensor& taps) {
    if (!costs.defined()) return Tensor();
    return taps ? checked(*taps, "taps", shape_of_taps(costs), at::kByte, u) : sort_taps_op(costs);
  };
  const auto winners = [&](bool used) {
    return at::empty(record && used ? u.sizes() : at::IntArrayRef{0}, u.options().dtype(arguments.winner_type()));
  };
  const Tensor dilating = sorted(arguments.dilation, dilation_taps), eroding = sorted(arguments.erosion, erosion_taps);
  const Tensor dilated = winners(dilation.has_value()), eroded = winners(erosion.has_value());
  Tensor current = u.contiguous();
  PDEGCNN_DISPATCH(u, {
    const Evolution<T> problem = arguments.problem<T>();
    // What passes between the stages stays in the precision of the arithmetic.
    const auto advance = [&](bool last) {
      return std::exchange(current, at::empty(u.sizes(), last ? u.options() : u.options().dtype(table_type(u))));
    };
    const auto morph = [&](T sign, const Tensor& taps, const Tensor& winners, bool last) {
      const Tensor input = advance(last);
      dilate(problem.volume, problem.stencil, sign, pointer<Tap<T>>(taps), features<T>(input), features<T>(current),
             pointer<void>(winners), call.context);
    };
    if (weights) {
      const Tensor input = advance(!dilation && !erosion);
      shift(problem.volume, problem.shift, features<T>(input), features<T>(current), call.context);
    }
    if (dilation) morph(1, dilating, dilated, !erosion);
    if (erosion) morph(-1, eroding, eroded, true);
  })
  return {current, dilated, eroded};
}

Tensors3 evolve_op(const Tensor& u, const MaybeTensor& steps, const MaybeTensor& offsets, const MaybeTensor& weights,
                   const MaybeTensor& dilation, const MaybeTensor& erosion, bool record, const MaybeTensor& sources) {
  return evolve_sorted_op(u, steps, offsets, weights, dilation, erosion, record, {}, {}, sources);
}

Tensors4 evolve_backward_op(const Tensor& grad, const MaybeTensor& u, const MaybeTensor& steps,
                            const MaybeTensor& offsets, const MaybeTensor& weights, const MaybeTensor& dilation,
                            const MaybeTensor& erosion, const Tensor& dilation_winners, const Tensor& erosion_winners,
                            const MaybeTensor& sources, const MaybeTensor& addend) {
  Call call(grad);
  const EvolveArguments arguments(grad, steps, offsets, weights, dilation, erosion, sources);
  const EvolveBackwardArguments more(arguments, grad, u, dilation_winners, erosion_winners, addend);
  Tensor before_erosion = empty_gradient(erosion ? grad : Tensor(), grad), current = more.grad;
  Tensor before_dilation = empty_gradient(dilation ? grad : Tensor(), grad);
  PDEGCNN_DISPATCH(grad, {
    const Evolution<T> problem = arguments.problem<T>();
    const TableGradients<T> tables = more.gradients<T>();
    clear<T>(
        {{pointer<T>(before_erosion), pointer<T>(before_dilation), tables.weights, tables.dilation, tables.erosion},
         {before_erosion.numel(), before_dilation.numel(), more.grad_weights.numel(), more.grad_dilation.numel(),
          more.grad_erosion.numel()}},
        call.context);
    const auto morph = [&](T sign, void* winners, Tensor result, T* grad_costs) {
      const Tensor upstream = std::exchange(current, std::move(result));
      dilate_backward(problem.volume, problem.stencil, sign, features<T>(upstream), winners, pointer<T>(current),
                      grad_costs, call.context);
    };
    if (erosion) morph(-1, more.winners().erosion, std::move(before_erosion), tables.erosion);
    if (dilation) morph(1, more.winners().dilation, std::move(before_dilation), tables.dilation);
    if (weights) {
      const Tensor upstream = std::exchange(current, at::empty(grad.sizes(), grad.options()));
      shift_backward(problem.volume, problem.shift, features<T>(upstream), features<T>(more.u),
                     features<T>(more.addend), features<T>(current), tables.weights, call.context);
    }
  })
  if (addend && !weights) current.add_(more.addend);
  return {current.to(grad.scalar_type()), more.grad_weights, more.grad_dilation, more.grad_erosion};
}

Tensor correlate_op(const Tensor& u, const Tensor& table, int64_t pad_y, int64_t pad_x, int64_t pad_z,
                    const MaybeTensor& sources) {
  Call call(u);
  const Correlation problem = correlation_of(u, table.sizes(), pad_y, pad_x, pad_z, sources);
  const Tensor input = u.contiguous(), weights = checked(table, "table", table.sizes(), table_type(u), u);
  const Tensor out = at::empty(shape_of(problem.out, sources.has_value()), u.options());
  PDEGCNN_DISPATCH(u, correlate(problem, features<T>(input), pointer<T>(weights), features<T>(out), call.context))
  return out;
}

Tensor correlate_table_gradient_op(const Tensor& grad, const Tensor& u, const Tensor& table, int64_t pad_y,
                                   int64_t pad_x, int64_t pad_z, const MaybeTensor& sources) {
  Call call(u);
  const Correlation problem = correlation_of(u, table.sizes(), pad_y, pad_x, pad_z, sources);
  const Tensor input = u.contiguous(),
               upstream = checked(grad, "grad", shape_of(problem.out, sources.has_value()), u.scalar_type(), u);
  const Tensor out = zero_gradient(table, u);
  PDEGCNN_DISPATCH(
      u, correlate_table_gradient(problem, features<T>(upstream), features<T>(input), pointer<T>(out), call.context))
  return out;
}

template <class T>
Channels<T> channels_of(const Tensor& u) {
  return {features<T>(u), narrow(u.size(0)), int(any_volume_of(u).channel()), int(u.size(1))};
}

template <class T>
Normalization<T> normalization_of(const MixArguments& mix, const Tensor& statistics) {
  mix.check_points();
  double *centre = pointer<double>(statistics), *inverse_std = centre + mix.u.size(1);
  return {channels_of<T>(mix.u), int(mix.out.channels),         pointer<T>(mix.weight), pointer<T>(mix.gain), centre,
          inverse_std,           inverse_std + mix.out.channels};
}

Tensors3 normalize_op(const Tensor& u, const MaybeTensor& weight, const Tensor& gain, const Tensor& bias_, double eps,
                      const MaybeTensor& skip_, bool relu) {
  Call call(u);
  const MixArguments mix(u, weight, gain);
  const Tensor bias = mix.per_channel(bias_, "bias"), out = at::empty(mix.shape(), u.options());
  const Tensor skip = mix.like_result(skip_, "skip"), moments = at::empty({2, mix.out.channels}, gain.options());
  const Tensor statistics = at::empty({mix.statistics_size()}, u.options().dtype(at::kDouble));
  PDEGCNN_DISPATCH(u, normalize(normalization_of<T>(mix, statistics), pointer<T>(bias), eps, {features<T>(skip), relu},
                                features<T>(out), pointer<T>(moments), call.context))
  return {out, moments, statistics};
}

Tensors5 normalize_backward_op(const Tensor& grad_, const Tensor& u, const MaybeTensor& weight, const Tensor& gain,
                               const Tensor& statistics_, const MaybeTensor& out_, bool skip) {
  Call call(u);
  const MixArguments mix(u, weight, gain);
  const Tensor grad = mix.like_result(grad_, "grad"), out = mix.like_result(out_, "out");
  const Tensor passed = out_ ? at::empty(grad.sizes(), grad.options()) : Tensor();
  const Tensor statistics = checked(statistics_, "statistics", {mix.statistics_size()}, at::kDouble, u);
  const Tensor grad_u = at::empty(u.sizes(), u.options()), grad_weight = empty_gradient(mix.weight, u);
  const Tensor grad_gain = empty_gradient(gain, u), grad_bias = empty_gradient(gain, u);
  PDEGCNN_DISPATCH(
      u, normalize_backward(normalization_of<T>(mix, statistics), features<T>(grad),
                            {features<T>(out), features<T>(passed)}, features<T>(grad_u), pointer<T>(grad_weight),
                            pointer<T>(grad_gain), pointer<T>(grad_bias), call.context))
  return {grad_u, grad_weight, grad_gain, grad_bias, skip && out_ ? passed : at::empty({0}, u.options())};
}

Tensor channel_affine_op(const Tensor& u, const MaybeTensor& weight, const Tensor& gain, const Tensor& bias_,
                         const MaybeTensor& skip_, bool relu) {
  Call call(u);
  const MixArguments mix(u, weight, gain);
  const Tensor skip = mix.like_result(skip_, "skip");
  const Tensor matrix = weight ? mix.weight.mul(mix.gain.unsqueeze(1)).contiguous() : mix.gain;
  const Tensor bias = mix.per_channel(bias_, "bias"), out = at::empty(mix.shape(), u.options());
  PDEGCNN_DISPATCH(u, channel_affine<T>(channels_of<T>(mix.u), {}, weight.has_value(), pointer<T>(matrix),
                                        pointer<T>(bias), {features<T>(skip), relu}, channels_of<T>(out), call.context))
  return out;
}

void limit_blocks(int64_t limit) { block_limit = int(limit); }

}  // namespace

TORCH_LIBRARY_IMPL(pdegcnn, CUDA, m) {
  m.impl("shift_table", shift_table_op);
  m.impl("shift_table_backward", shift_table_backward_op);
  m.impl("sort_taps", sort_taps_op);
  m.impl("evolve", evolve_op);
  m.impl("evolve_sorted", evolve_sorted_op);
  m.impl("evolve_backward", evolve_backward_op);
  m.impl("correlate", correlate_op);
  m.impl("correlate_table_gradient", correlate_table_gradient_op);
  m.impl("normalize", normalize_op);
  m.impl("normalize_backward", normalize_backward_op);
  m.impl("channel_affine", channel_affine_op);
}

TORCH_LIBRARY_FRAGMENT(pdegcnn, m) { m.def("limit_blocks", limit_blocks); }

}  // namespace pdegcnn::cuda
