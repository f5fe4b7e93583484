// Registers the CPU kernels for the operators that pdegcnn/ops/native defines, and lends them torch's
// threads.
#include <ATen/Dispatch.h>
#include <ATen/EmptyTensor.h>
#include <ATen/Parallel.h>
#include <ATen/TensorIterator.h>
#include <c10/util/accumulate.h>
#include <torch/library.h>

#include <algorithm>
#include <numeric>

#include "arguments.h"
#include "channels.h"
#include "kernels.h"
#include "pool.h"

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

struct Recycler final : c10::Allocator {
  c10::DataPtr allocate(size_t bytes) override {
    try {
      Allocation* taken = take_memory(bytes).release();
      return {taken->data, taken, [](void* used) { GiveBack{}(static_cast<Allocation*>(used)); }, at::kCPU};
    } catch (const std::bad_alloc&) {
      C10_THROW_ERROR(OutOfMemoryError, c10::str("cannot allocate ", bytes >> 20, " MiB"));
    }
  }

  void copy_data(void* to, const void* from, size_t bytes) const override { default_copy_data(to, from, bytes); }
};

// An uninitialised tensor, in recycled memory if it is large.
Tensor allocate(at::IntArrayRef shape, at::ScalarType type) {
  static Recycler* recycler = new Recycler;  // never destroyed, because tensors may outlive static objects
  return at::detail::empty_generic(shape, recycler, c10::DispatchKeySet(c10::DispatchKey::CPU), type, std::nullopt);
}

#define PDEGCNN_DISPATCH(tensor, name, ...)                      \
  AT_DISPATCH_FLOATING_TYPES((tensor).scalar_type(), name, [&] { \
    using T = scalar_t;                                          \
    __VA_ARGS__;                                                 \
  })

// Calls body(arc, channel) for each orientation of each channel.
template <class T, class Body>
void for_arcs(const Flow<T>& flow, Body&& body) {
  for (int64_t channel = 0; channel < flow.channels; ++channel)
    for (int o = 0; o < flow.orientations; ++o) body(Arc<T>(flow, channel, o), channel);
}

Tensors3 shift_table_op(const Tensor& velocity, int64_t orientations, double t) {
  const FlowArguments flow(velocity, orientations, t);
  const Tensors3 tables = flow.empty_tables();
  int32_t *turns = pointer<int32_t>(std::get<0>(tables)), *offsets = pointer<int32_t>(std::get<1>(tables));
  PDEGCNN_DISPATCH(velocity, "shift_table", {
    T* weights = pointer<T>(std::get<2>(tables));
    for_arcs(flow.problem<T>(), [&](const Arc<T>& arc, int64_t) { arc.write(turns, offsets, weights); });
  });
  return tables;
}

Tensor shift_table_backward_op(const Tensor& grad_, const Tensor& velocity, double t) {
  const FlowArguments flow(velocity, grad_.size(1), t);
  const Tensor grad = flow.like_weights(grad_), out = zero_gradient(flow.velocity, velocity);
  PDEGCNN_DISPATCH(velocity, "shift_table_backward", {
    T *weights = pointer<T>(grad), *totals = pointer<T>(out);
    for_arcs(flow.problem<T>(), [&](const Arc<T>& arc, int64_t c) { arc.pull_back(weights, totals + 3 * c); });
  });
  return out;
}

Tensors3 evolve_op(const Tensor& u, const MaybeTensor& steps, const MaybeTensor& offsets, const MaybeTensor& weights,
                   const MaybeTensor& dilation, const MaybeTensor& erosion, bool record, const MaybeTensor& sources) {
  const EvolveArguments arguments(u, steps, offsets, weights, dilation, erosion, sources);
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

Tensors4 evolve_backward_op(const Tensor& grad, const MaybeTensor& u, const MaybeTensor& steps,
                            const MaybeTensor& offsets, const MaybeTensor& weights, const MaybeTensor& dilation,
                            const MaybeTensor& erosion, const Tensor& dilation_winners, const Tensor& erosion_winners,
                            const MaybeTensor& sources, const MaybeTensor& addend) {
  const EvolveArguments arguments(grad, steps, offsets, weights, dilation, erosion, sources);
  const EvolveBackwardArguments more(arguments, grad, u, dilation_winners, erosion_winners, addend);
  for (const Tensor& gradient : {more.grad_weights, more.grad_dilation, more.grad_erosion}) gradient.zero_();
  const Tensor grad_u = allocate(grad.sizes(), grad.scalar_type());
  PDEGCNN_DISPATCH(grad, "evolve_backward",
                   evolve_backward(arguments.problem<T>(), pointer<T>(more.grad), pointer<T>(more.u), more.winners(),
                                   pointer<T>(more.addend), pointer<T>(grad_u), more.gradients<T>()));
  return {grad_u, more.grad_weights, more.grad_dilation, more.grad_erosion};
}

Tensor correlate_op(const Tensor& u, const Tensor& table, int64_t pad_y, int64_t pad_x, int64_t pad_z,
                    const MaybeTensor& sources) {
  const Correlation problem = correlation_of(u, table.sizes(), pad_y, pad_x, pad_z, sources);
  const Tensor input = u.contiguous(), weights = checked(table, "table", table.sizes(), table_type(u), u);
  const Tensor out = allocate(shape_of(problem.out, sources.has_value()), u.scalar_type());
  PDEGCNN_DISPATCH(u, "correlate", correlate(problem, pointer<T>(input), pointer<T>(weights), pointer<T>(out)));
  return out;
}

Tensor correlate_table_gradient_op(const Tensor& grad, const Tensor& u, const Tensor& table, int64_t pad_y,
                                   int64_t pad_x, int64_t pad_z, const MaybeTensor& sources) {
  const Correlation problem = correlation_of(u, table.sizes(), pad_y, pad_x, pad_z, sources);
  const Tensor input = u.contiguous(),
               upstream = checked(grad, "grad", shape_of(problem.out, sources.has_value()), u.scalar_type(), u);
  const Tensor out = at::empty(table.sizes(), u.options());
  PDEGCNN_DISPATCH(u, "correlate_table_gradient",
                   correlate_table_gradient(problem, pointer<T>(upstream), pointer<T>(input), pointer<T>(out)));
  return out;
}

Correlation winograd_of(const Tensor& u, const Tensor& table, int64_t pad_y, int64_t pad_x) {
  const Correlation problem = correlation_of(u, table.sizes(), pad_y, pad_x);
  TORCH_CHECK_VALUE(u.scalar_type() == at::kFloat, "u must be float32, not ", u.scalar_type());
  TORCH_CHECK_VALUE(problem.groups == 1 && problem.stencil.height == 5 && problem.stencil.width == 5,
                    "the table must be 5×5 and read every channel, not of shape ", table.sizes());
  return problem;
}

Tensor winograd_op(const Tensor& u, const Tensor& table, int64_t pad_y, int64_t pad_x) {
  const Correlation problem = winograd_of(u, table, pad_y, pad_x);
  const Tensor input = u.contiguous(), weights = checked(table, "table", table.sizes(), at::kFloat, u);
  const Tensor out = allocate(shape_of(problem.out), at::kFloat);
  winograd(problem, pointer<float>(input), pointer<float>(weights), pointer<float>(out));
  return out;
}

Tensor winograd_input_gradient_op(const Tensor& grad, const Tensor& u, const Tensor& table, int64_t pad_y,
                                  int64_t pad_x) {
  const Correlation problem = winograd_of(u, table, pad_y, pad_x);
  const Tensor weights = checked(table, "table", table.sizes(), at::kFloat, u);
  const Tensor upstream = checked(grad, "grad", shape_of(problem.out), at::kFloat, u);
  const Tensor out = allocate(u.sizes(), at::kFloat);
  winograd_input_gradient(problem, pointer<float>(upstream), pointer<float>(weights), pointer<float>(out));
  return out;
}

Tensor winograd_table_gradient_op(const Tensor& grad, const Tensor& u, const Tensor& table, int64_t pad_y,
                                  int64_t pad_x) {
  const Correlation problem = winograd_of(u, table, pad_y, pad_x);
  const Tensor input = u.contiguous(), upstream = checked(grad, "grad", shape_of(problem.out), at::kFloat, u);
  const Tensor out = at::empty(table.sizes(), u.options());
  winograd_table_gradient(problem, pointer<float>(upstream), pointer<float>(input), pointer<float>(out));
  return out;
}

// `images` is the shape [batch, in channels, *size], and `table` [out channels, O / 2, in channels, *filter], with two
// or three spatial axes. An empty `order` stands for 0, 1, 2 and so on.
Lifting lifting_of(at::IntArrayRef images, at::IntArrayRef table, int64_t stride, at::IntArrayRef order) {
  TORCH_CHECK_VALUE(stride == 1 || stride == 2, "the stride must be 1 or 2, not ", stride);
  const int axes = int(images.size()) - 2;
  bool fits = (axes == 2 || axes == 3) && table.size() == images.size() + 1 && table[2] == images[1] &&
              c10::multiply_integers(table) > 0;
  int size[] = {1, 1, 1}, filter[] = {1, 1, 1}, result[] = {1, 1, 1};  // depth, height and width
  for (int axis = 0; fits && axis < axes; ++axis) {
    const int64_t side = images[2 + axis], taps = table[3 + axis], i = 3 - axes + axis;
    fits = side >= taps && side % stride == 0 && taps % stride == 0;
    size[i] = side, filter[i] = taps, result[i] = (side - taps) / stride + 1;
  }
  TORCH_CHECK_VALUE(fits, "a table of shape ", table, " does not fit images of shape ", images, " at a stride of ",
                    stride);
  TORCH_CHECK_VALUE(c10::multiply_integers(images.slice(2)) < (1 << 30), "an image must hold fewer than 2^30 pixels");

  std::vector<int> orientations(2 * table[1]);
  std::iota(orientations.begin(), orientations.end(), 0);
  TORCH_CHECK_VALUE(
      order.empty() || std::is_permutation(order.begin(), order.end(), orientations.begin(), orientations.end()),
      "the order must name each of ", orientations.size(), " orientations once, not ", order);
  std::copy(order.begin(), order.end(), orientations.begin());
  const Volume in{images[0], images[1], 1, size[1], size[2], size[0]};
  const Volume out{images[0], table[0], int(orientations.size()), result[1], result[2], result[0]};
  return {in, out, filter[0], filter[1], filter[2], int(stride), orientations};
}

Tensor lift_op(const Tensor& images_, const Tensor& table_, const MaybeTensor& bias_, bool relu, int64_t stride,
               at::IntArrayRef order) {
  const Lifting problem = lifting_of(images_.sizes(), table_.sizes(), stride, order);
  const Tensor images = images_.contiguous();
  const Tensor out = allocate(shape_of(problem.out, images.dim() == 5), images.scalar_type());
  const Tensor table = checked(table_, "table", table_.sizes(), images.scalar_type(), images);
  const Tensor bias = bias_ ? checked(*bias_, "bias", {table.size(0)}, images.scalar_type(), images) : Tensor();
  PDEGCNN_DISPATCH(images, "lift",
                   lift(problem, pointer<T>(images), pointer<T>(table), pointer<T>(bias), relu, pointer<T>(out)));
  return out;
}

Tensor lift_transposed_op(const Tensor& u_, const Tensor& table_, int64_t stride, int64_t margin,
                          at::IntArrayRef order) {
  const Volume grid = any_volume_of(u_);
  TORCH_CHECK_VALUE(table_.dim() == u_.dim(), "a table of shape ", table_.sizes(), " does not fit u of shape ",
                    u_.sizes());
  std::vector<int64_t> whole{grid.batch, table_.size(2)}, shape = whole;
  for (int axis = 3; axis < u_.dim(); ++axis) {
    whole.push_back((u_.size(axis) - 1) * stride + table_.size(axis));
    shape.push_back(whole.back() - 2 * margin);
    TORCH_CHECK_VALUE(margin >= 0 && shape.back() > 0, "a margin of ", margin, " leaves no pixels");
  }
  const Lifting problem = lifting_of(whole, table_.sizes(), stride, order);
  const Tensor u = checked(u_, "u", shape_of(problem.out, u_.dim() == 6), u_.scalar_type(), u_);
  const Tensor table = checked(table_, "table", table_.sizes(), u.scalar_type(), u);
  const Tensor out = allocate(shape, u.scalar_type());
  const Volume cropped = any_volume_of(out.unsqueeze(2));
  PDEGCNN_DISPATCH(u, "lift_transposed",
                   lift_transposed(problem, pointer<T>(u), pointer<T>(table), cropped, pointer<T>(out)));
  return out;
}

Tensor lift_table_gradient_op(const Tensor& grad_, const Tensor& images_, const Tensor& table, int64_t stride,
                              at::IntArrayRef order) {
  const Lifting problem = lifting_of(images_.sizes(), table.sizes(), stride, order);
  const Tensor images = images_.contiguous(), out = at::empty(table.sizes(), images.options());
  const Tensor grad = checked(grad_, "grad", shape_of(problem.out, images.dim() == 5), images.scalar_type(), images);
  PDEGCNN_DISPATCH(images, "lift_table_gradient",
                   lift_table_gradient(problem, pointer<T>(grad), pointer<T>(images), pointer<T>(out)));
  return out;
}

struct Mixing : MixArguments {
  using MixArguments::MixArguments;

  // The gain and the weight as one.
  Tensor matrix() const { return weight.defined() ? weight.mul(gain.unsqueeze(1)).contiguous() : gain; }

  template <class T>
  Channels<T> channels() const {
    return {pointer<T>(u), out.batch, out.channel(), int(u.size(1))};
  }

  // The gradient of the result, which passes the ReLU if its `result` is given.
  template <class T>
  Channels<T> upstream(const Tensor& grad, const Tensor& result, const Tensor& gated = {}) const {
    return {pointer<T>(grad), out.batch, out.channel(), int(out.channels), pointer<T>(result), pointer<T>(gated)};
  }

  void check_skip(bool skip) const {
    TORCH_CHECK_VALUE(!skip || out.channels == u.size(1), "a block with a skip must keep the number of channels");
  }

  template <class T>
  Normalization<T> problem(const Tensor& statistics) const {
    check_points();
    double *centre = pointer<double>(statistics), *inverse_std = centre + u.size(1);
    const Statistics parts{centre, inverse_std, inverse_std + out.channels};
    return {channels<T>(), int(out.channels), pointer<T>(weight), pointer<T>(gain), parts};
  }
};

Tensors3 normalize_op(const Tensor& u, const MaybeTensor& weight, const Tensor& gain, const Tensor& bias_, double eps,
                      const MaybeTensor& skip_, bool relu) {
  const Mixing arguments(u, weight, gain);
  const Tensor bias = arguments.per_channel(bias_, "bias"), out = allocate(arguments.shape(), u.scalar_type());
  const Tensor skip = arguments.like_result(skip_, "skip");
  const Tensor moments = at::empty({2, out.size(1)}, u.options());
  const Tensor statistics = at::empty({arguments.statistics_size()}, at::kDouble);
  PDEGCNN_DISPATCH(u, "normalize",
                   normalize(arguments.problem<T>(statistics), pointer<T>(bias), eps,
                             {pointer<T>(out), pointer<T>(skip), relu}, pointer<T>(moments)));
  return {out, moments, statistics};
}

Tensors5 normalize_backward_op(const Tensor& grad_, const Tensor& u, const MaybeTensor& weight, const Tensor& gain,
                               const Tensor& statistics_, const MaybeTensor& out_, bool skip) {
  const Mixing arguments(u, weight, gain);
  const Tensor grad = arguments.like_result(grad_, "grad"), out = arguments.like_result(out_, "out");
  const Tensor statistics = checked(statistics_, "statistics", {arguments.statistics_size()}, at::kDouble, u);
  const Tensor grad_u = allocate(u.sizes(), u.scalar_type()), grad_weight = zero_gradient(arguments.weight, u);
  const Tensor grad_gain = zero_gradient(gain, u), grad_bias = zero_gradient(gain, u);
  const Tensor grad_skip = allocate(skip && out_ ? grad.sizes() : at::IntArrayRef{0}, u.scalar_type());
  PDEGCNN_DISPATCH(u, "normalize_backward", {
    const Channels<T> upstream = arguments.upstream<T>(grad, out, grad_skip);
    normalize_backward(arguments.problem<T>(statistics), upstream, pointer<T>(grad_u),
                       {pointer<T>(grad_weight), pointer<T>(grad_gain), pointer<T>(grad_bias)});
  });
  return {grad_u, grad_weight, grad_gain, grad_bias, grad_skip};
}

Tensor channel_affine_op(const Tensor& u, const MaybeTensor& weight, const Tensor& gain, const Tensor& bias_,
                         const MaybeTensor& skip_, bool relu) {
  const Mixing arguments(u, weight, gain);
  const Tensor matrix = arguments.matrix();
  const Tensor bias = arguments.per_channel(bias_, "bias"), skip = arguments.like_result(skip_, "skip");
  const Tensor out = allocate(arguments.shape(), u.scalar_type());
  PDEGCNN_DISPATCH(u, "channel_affine",
                   (weight ? channel_affine<T> : diagonal_affine<T>)(arguments.channels<T>(), {}, pointer<T>(matrix),
                                                                     pointer<T>(bias), out.size(1),
                                                                     {pointer<T>(out), pointer<T>(skip), relu}));
  return out;
}

Tensor block_op(const Tensor& u, const MaybeTensor& steps, const MaybeTensor& offsets, const MaybeTensor& weights,
                const MaybeTensor& dilation, const MaybeTensor& erosion, const Tensor& weight, const Tensor& gain,
                const Tensor& bias_, bool skip, bool relu, const MaybeTensor& sources) {
  const EvolveArguments pde(u, steps, offsets, weights, dilation, erosion, sources);
  const Mixing mix(u, weight, gain);
  mix.check_skip(skip);
  const Tensor matrix = mix.matrix(), bias = mix.per_channel(bias_, "bias");
  const Tensor out = allocate(mix.shape(), u.scalar_type());
  PDEGCNN_DISPATCH(
      u, "block",
      apply_block<T>({pde.problem<T>(), int(out.size(1)), pointer<T>(matrix), pointer<T>(bias), skip, relu},
                     pointer<T>(mix.u), pointer<T>(out)));
  return out;
}

Tensors3 convection_block_op(const Tensor& u, const Tensor& steps, const Tensor& offsets, const Tensor& weights,
                             const Tensor& weight, const Tensor& gain, const Tensor& bias_, double eps, bool skip,
                             bool relu, const MaybeTensor& sources) {
  const EvolveArguments pde(u, steps, offsets, weights, {}, {}, sources);
  const Mixing mix(u, weight, gain);
  mix.check_skip(skip);
  const Tensor bias = mix.per_channel(bias_, "bias"), out = allocate(mix.shape(), u.scalar_type());
  const Tensor moments = at::empty({2, out.size(1)}, u.options());
  const Tensor statistics = at::empty({mix.statistics_size()}, at::kDouble);
  PDEGCNN_DISPATCH(
      u, "convection_block",
      train_convection_block(pde.problem<T>(), mix.problem<T>(statistics), pointer<T>(bias), eps,
                             {pointer<T>(out), skip ? pointer<T>(mix.u) : nullptr, relu}, pointer<T>(moments)));
  return {out, moments, statistics};
}

Tensors5 convection_block_backward_op(const Tensor& grad_, const Tensor& u, const Tensor& steps, const Tensor& offsets,
                                      const Tensor& weights, const Tensor& weight, const Tensor& gain,
                                      const Tensor& statistics_, const MaybeTensor& out_, bool skip,
                                      const MaybeTensor& sources) {
  const EvolveArguments pde(u, steps, offsets, weights, {}, {}, sources);
  const Mixing mix(u, weight, gain);
  mix.check_skip(skip);
  const Tensor grad = mix.like_result(grad_, "grad"), out = mix.like_result(out_, "out");
  const Tensor statistics = checked(statistics_, "statistics", {mix.statistics_size()}, at::kDouble, u);
  const Tensor grad_u = allocate(u.sizes(), u.scalar_type()), grad_shift = zero_gradient(weights, u);
  const Tensor grad_weight = zero_gradient(weight, u);
  const Tensor grad_gain = zero_gradient(gain, u), grad_bias = zero_gradient(gain, u);
  PDEGCNN_DISPATCH(u, "convection_block_backward",
                   convection_block_backward(pde.problem<T>(), mix.problem<T>(statistics), mix.upstream<T>(grad, out),
                                             skip, pointer<T>(grad_u), pointer<T>(grad_shift),
                                             {pointer<T>(grad_weight), pointer<T>(grad_gain), pointer<T>(grad_bias)}));
  return {grad_u, grad_shift, grad_weight, grad_gain, grad_bias};
}

Tensor checked_divisor(const Tensor& divisor, const Tensor& u) {
  Volume one = volume_of(u);
  one.batch = 1;
  return checked(divisor, "divisor", shape_of(one), u.scalar_type(), u);
}

Tensor divide_op(const Tensor& u_, const Tensor& divisor_) {
  const Tensor u = u_.contiguous(), divisor = checked_divisor(divisor_, u), out = allocate(u.sizes(), u.scalar_type());
  PDEGCNN_DISPATCH(u, "divide",
                   divide(u.size(0), divisor.numel(), pointer<T>(u), pointer<T>(divisor), pointer<T>(out)));
  return out;
}

std::tuple<Tensor, Tensor> divide_backward_op(const Tensor& grad_, const Tensor& u_, const Tensor& divisor_) {
  const Tensor u = u_.contiguous(), divisor = checked_divisor(divisor_, u);
  const Tensor grad = checked(grad_, "grad", u.sizes(), u.scalar_type(), u);
  const Tensor grad_u = allocate(u.sizes(), u.scalar_type()), grad_divisor = allocate(divisor.sizes(), u.scalar_type());
  PDEGCNN_DISPATCH(u, "divide_backward",
                   divide_backward(u.size(0), divisor.numel(), pointer<T>(grad), pointer<T>(u), pointer<T>(divisor),
                                   pointer<T>(grad_u), pointer<T>(grad_divisor)));
  return {grad_u, grad_divisor};
}

Tensor project_op(const Tensor& u_) {
  const Volume volume = any_volume_of(u_);
  const Tensor u = u_.contiguous(), out = allocate(u.select(2, 0).sizes(), u.scalar_type());
  PDEGCNN_DISPATCH(u, "project", project(volume, pointer<T>(u), pointer<T>(out)));
  return out;
}

Tensor project_backward_op(const Tensor& grad_, const Tensor& u_, const Tensor& maxima_) {
  const Volume volume = any_volume_of(u_);
  const Tensor u = u_.contiguous(), grad = checked(grad_, "grad", u.select(2, 0).sizes(), u.scalar_type(), u);
  const Tensor maxima = checked(maxima_, "maxima", grad.sizes(), u.scalar_type(), u);
  const Tensor out = allocate(u.sizes(), u.scalar_type());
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

Volume reflectable(const Tensor& u, int64_t pad_y, int64_t pad_x) {
  const Volume volume = volume_of(u);
  TORCH_CHECK_VALUE(std::min(pad_y, pad_x) >= 0 && pad_y < volume.height && pad_x < volume.width,
                    "cannot reflect an image of shape ", u.sizes(), " by ", pad_y, " and ", pad_x, " pixels");
  return volume;
}

Tensor reflect_op(const Tensor& u_, int64_t pad_y, int64_t pad_x) {
  const Volume volume = reflectable(u_, pad_y, pad_x);
  const Tensor u = u_.contiguous(), out = resized(u, volume.height + 2 * pad_y, volume.width + 2 * pad_x);
  PDEGCNN_DISPATCH(u, "reflect", reflect(volume, pad_y, pad_x, pointer<T>(u), pointer<T>(out)));
  return out;
}

Tensor reflect_backward_op(const Tensor& grad_, int64_t pad_y, int64_t pad_x) {
  const Tensor grad = grad_.contiguous(), out = resized(grad, grad.size(-2) - 2 * pad_y, grad.size(-1) - 2 * pad_x);
  const Volume volume = reflectable(out, pad_y, pad_x);
  PDEGCNN_DISPATCH(grad, "reflect_backward", reflect_backward(volume, pad_y, pad_x, pointer<T>(grad), pointer<T>(out)));
  return out;
}

Tensor regrid_op(const Tensor& u_, const MaybeTensor& depth, const Tensor& height, const Tensor& width,
                 const MaybeTensor& addend_) {
  std::vector<Tensor> tables = depth ? std::vector{*depth, height, width} : std::vector{height, width};
  const int64_t leading = u_.dim() - int64_t(tables.size());
  TORCH_CHECK_VALUE(leading >= 0, "u of shape ", u_.sizes(), " has too few axes");
  std::vector<int64_t> shape = u_.sizes().vec();
  for (size_t i = 0; i < tables.size(); ++i) {
    tables[i] = checked(tables[i], "a matrix", {tables[i].size(0), shape[leading + i]}, u_.scalar_type(), u_);
    shape[leading + i] = tables[i].size(0);
  }
  const Tensor u = u_.contiguous(), out = allocate(shape, u.scalar_type());
  const Tensor addend = addend_ ? checked(*addend_, "addend", shape, u.scalar_type(), u) : Tensor();
  const int64_t grids = c10::multiply_integers(u.sizes().slice(0, leading));
  TORCH_CHECK_VALUE(std::max(u.numel(), out.numel()) <= grids << 30, "a grid must hold at most 2^30 points");
  PDEGCNN_DISPATCH(u, "regrid", {
    std::vector<Matrix<T>> matrices;
    for (const Tensor& table : tables) matrices.push_back({pointer<T>(table), int(table.size(0)), int(table.size(1))});
    regrid(grids, matrices, pointer<T>(u), pointer<T>(addend), pointer<T>(out));
  });
  return out;
}

}  // namespace

TORCH_LIBRARY_IMPL(pdegcnn, CPU, m) {
  m.impl("shift_table", shift_table_op);
  m.impl("shift_table_backward", shift_table_backward_op);
  m.impl("evolve", evolve_op);
  m.impl("evolve_backward", evolve_backward_op);
  m.impl("correlate", correlate_op);
  m.impl("correlate_table_gradient", correlate_table_gradient_op);
  m.impl("winograd", winograd_op);
  m.impl("winograd_input_gradient", winograd_input_gradient_op);
  m.impl("winograd_table_gradient", winograd_table_gradient_op);
  m.impl("lift", lift_op);
  m.impl("lift_transposed", lift_transposed_op);
  m.impl("lift_table_gradient", lift_table_gradient_op);
  m.impl("normalize", normalize_op);
  m.impl("normalize_backward", normalize_backward_op);
  m.impl("channel_affine", channel_affine_op);
  m.impl("block", block_op);
  m.impl("convection_block", convection_block_op);
  m.impl("convection_block_backward", convection_block_backward_op);
  m.impl("divide", divide_op);
  m.impl("divide_backward", divide_backward_op);
  m.impl("project", project_op);
  m.impl("project_backward", project_backward_op);
  m.impl("reflect", reflect_op);
  m.impl("reflect_backward", reflect_backward_op);
  m.impl("regrid", regrid_op);
  m.impl("resample", resample_op);
  m.impl("resample_backward", resample_backward_op);
}

TORCH_LIBRARY_FRAGMENT(pdegcnn, m) { m.def("add_max_burst", add_max_burst); }

}  // namespace pdegcnn::cpu
