// Registers the CUDA kernels for the operators that pdegcnn/ops/native/library.py defines.
//
// The stages of `evolve` are launches of their own. What passes between them stays in the precision of the arithmetic.
#include <ATen/Context.h>
#include <c10/cuda/CUDAGuard.h>
#include <c10/cuda/CUDAStream.h>
#include <torch/library.h>

#include "arguments.h"
#include "kernels.h"

namespace pdegcnn::cuda {
namespace {

constexpr int kBlocksPerProcessor = 32;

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
    const cudaError_t status = cudaDeviceGetAttribute(&processors, cudaDevAttrMultiProcessorCount, u.get_device());
    TORCH_CHECK(status == cudaSuccess, cudaGetErrorString(status));
    context = {c10::cuda::getCurrentCUDAStream().stream(), processors * kBlocksPerProcessor,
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
  const auto type = tensor.scalar_type();
  return {tensor.data_ptr(), type == at::kHalf       ? Storage::kHalf
                             : type == at::kBFloat16 ? Storage::kBfloat16
                                                     : Storage::kFull};
}

Tensor stage_result(const Tensor& u, bool last) {
  return at::empty(u.sizes(), u.options().dtype(last ? u.scalar_type() : table_type(u)));
}

Tensors3 evolve_op(const Tensor& u, const MaybeTensor& turns, const MaybeTensor& offsets, const MaybeTensor& weights,
                   const MaybeTensor& dilation, const MaybeTensor& erosion, bool record) {
  Call call(u);
  const EvolveArguments arguments(u, turns, offsets, weights, dilation, erosion);
  const auto winners = [&](bool used) {
    return at::empty(record && used ? u.sizes() : at::IntArrayRef{0}, u.options().dtype(arguments.winner_type()));
  };
  const Tensor dilated = winners(dilation.has_value()), eroded = winners(erosion.has_value());
  Tensor current = u.contiguous();
  PDEGCNN_DISPATCH(u, {
    const Evolution<T> problem = arguments.problem<T>();
    const auto morph = [&](const T* costs, T sign, const Tensor& record, bool last) {
      const Tensor input = std::exchange(current, stage_result(u, last));
      dilate(problem.volume, problem.stencil, costs, sign, features<T>(input), features<T>(current),
             pointer<void>(record), call.context);
    };
    if (weights) {
      const Tensor input = std::exchange(current, stage_result(u, !dilation && !erosion));
      shift(problem.volume, problem.shift, features<T>(input), features<T>(current), call.context);
    }
    if (dilation) morph(problem.dilation, 1, dilated, !erosion);
    if (erosion) morph(problem.erosion, -1, eroded, true);
  })
  return {current, dilated, eroded};
}

Tensors4 evolve_backward_op(const Tensor& grad, const MaybeTensor& u, const MaybeTensor& turns,
                            const MaybeTensor& offsets, const MaybeTensor& weights, const MaybeTensor& dilation,
                            const MaybeTensor& erosion, const Tensor& dilation_winners, const Tensor& erosion_winners) {
  Call call(grad);
  const EvolveArguments arguments(grad, turns, offsets, weights, dilation, erosion);
  const EvolveBackwardArguments more(arguments, grad, u, dilation_winners, erosion_winners);
  Tensor current = more.grad;
  PDEGCNN_DISPATCH(grad, {
    const Evolution<T> problem = arguments.problem<T>();
    const TableGradients<T> tables = more.gradients<T>();
    const auto morph = [&](T sign, void* winners, T* grad_costs) {
      const Tensor upstream = std::exchange(current, stage_result(grad, false));
      dilate_backward(problem.volume, problem.stencil, sign, features<T>(upstream), winners, pointer<T>(current),
                      grad_costs, call.context);
    };
    if (erosion) morph(-1, more.winners().erosion, tables.erosion);
    if (dilation) morph(1, more.winners().dilation, tables.dilation);
    if (weights) {
      const Tensor upstream = std::exchange(current, stage_result(grad, true));
      shift_backward(problem.volume, problem.shift, features<T>(upstream), features<T>(more.u), features<T>(current),
                     tables.weights, call.context);
    }
  })
  return {current.to(grad.scalar_type()), more.grad_weights, more.grad_dilation, more.grad_erosion};
}

Tensor correlate_op(const Tensor& u, const Tensor& table, int64_t pad_y, int64_t pad_x) {
  Call call(u);
  const Correlation problem = correlation_of(u, table.sizes(), pad_y, pad_x);
  const Tensor input = u.contiguous(), weights = checked(table, "table", table.sizes(), table_type(u), u);
  const Tensor out = at::empty(shape_of(problem.out), u.options());
  PDEGCNN_DISPATCH(u, correlate(problem, features<T>(input), pointer<T>(weights), features<T>(out), call.context))
  return out;
}

Tensor correlate_table_gradient_op(const Tensor& grad, const Tensor& u, const Tensor& table, int64_t pad_y,
                                   int64_t pad_x) {
  Call call(u);
  const Correlation problem = correlation_of(u, table.sizes(), pad_y, pad_x);
  const Tensor input = u.contiguous(), upstream = checked(grad, "grad", shape_of(problem.out), u.scalar_type(), u);
  const Tensor out = zero_gradient(table, u);
  PDEGCNN_DISPATCH(
      u, correlate_table_gradient(problem, features<T>(upstream), features<T>(input), pointer<T>(out), call.context))
  return out;
}

}  // namespace

TORCH_LIBRARY_IMPL(pdegcnn, CUDA, m) {
  m.impl("evolve", evolve_op);
  m.impl("evolve_backward", evolve_backward_op);
  m.impl("correlate", correlate_op);
  m.impl("correlate_table_gradient", correlate_table_gradient_op);
}

}  // namespace pdegcnn::cuda
