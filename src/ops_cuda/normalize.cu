// A channel mix and batch normalisation together, without ever storing the mixed features. The algebra is that of
// ops_cpu/normalize.cpp, and features are [batch, channels, points].
//
// Each direction is three launches: products of channels for each slab of the batch; one block that sums the slabs and
// turns them into a small matrix, in double precision; and that affine map of every point. There are no atomics.
#include "device.cuh"

namespace pdegcnn::cuda {
namespace {

constexpr int kSide = 16;                     // a block multiplies this many channels with as many others
constexpr int kRun = 128, kPitch = kRun + 1;  // points in the shared tile, whose odd pitch spreads rows over the banks
constexpr int kRowsOfWarp = 2 * kSide / kWarps;
static_assert(kSide * kSide == kThreads);

template <class T>
__device__ inline int64_t at(const Channels<T>& channels, int64_t image, int channel, int64_t point) {
  return (image * channels.count + channel) * channels.points + point;
}

// Row m of W has `width` entries. Entry j multiplies channel input(m, j).
template <class T>
struct Mix {
  const T* weight;
  int width;

  explicit Mix(const Normalization<T>& problem) : weight(problem.weight), width(weight ? problem.u.count : 1) {}
  __device__ int input(int m, int j) const { return weight ? j : m; }
  __device__ double operator()(int m, int j) const { return weight ? weight[m * width + j] : 1; }
};

// For each slab and left channel: its products with `width` centred channels of u, and then its own sum.
struct Sums {
  double* data;
  int slabs, rows, width;

  PDEGCNN_ANYWHERE int size() const { return rows * (width + 1); }
  __device__ double& at(int row, int column, int64_t slab = 0) const {
    return data[slab * size() + row * (width + 1) + column];
  }
  __device__ double& sum(int row, int64_t slab = 0) const { return at(row, width, slab); }

  // Into slab 0, by a whole block.
  __device__ void add_slabs() const {
    for (int entry = threadIdx.x; entry < size(); entry += kThreads) {
      double total = 0;
#pragma unroll 8
      for (int64_t slab = 0; slab < slabs; ++slab) total += data[slab * size() + entry];
      data[entry] = total;
    }
    __syncthreads();  // the slabs are added up
  }
};

// Products are summed about this, so that a large mean cancels no digits. Every warp that asks gets the same bits.
template <class T>
__device__ inline T rough_mean(const Channels<T>& u, int channel) {
  const int64_t point = (2 * lane() + 1) * u.points / (2 * kWarp);
  return warp_sum(read(u.features, at(u, lane() * u.batch / kWarp, channel, point))) / kWarp;
}

// A job is a slab for kSide left channels and kSide of u, and a thread one pair of them. The left channels are `grad`,
// with u centred on `centre`; or, without it, u itself, centred on rough means that are written to `centre`.
template <class T>
__global__ void PDEGCNN_BOUNDS products_kernel(int64_t jobs, Channels<T> grad, Channels<T> u, bool mixed, int across,
                                               Sums sums, double* centre) {
  const int64_t runs = ceil_div<int64_t>(u.points, kRun);
  const int i = threadIdx.x / kSide, j = threadIdx.x % kSide;
  T* tile = shared<T>();  // kSide rows of the left, then kSide of u
  for (int64_t job = blockIdx.x; job < jobs; job += gridDim.x) {
    const int slab = int(job % sums.slabs), first_left = int(job / sums.slabs / across) * kSide;
    const int first_right = mixed ? int(job / sums.slabs % across) * kSide : first_left;
    T centres[kRowsOfWarp];
#pragma unroll
    for (int n = 0; n < kRowsOfWarp; ++n) {
      const int row = warp() + n * kWarps, channel = row < kSide ? first_left + row : first_right + row - kSide;
      centres[n] = 0;
      if (channel >= u.count || (row < kSide && grad.count)) continue;
      centres[n] = grad.count ? T(centre[channel]) : rough_mean(u, channel);
      if (!grad.count && row < kSide && slab == 0 && first_left == first_right && lane() == 0)
        centre[channel] = centres[n];
    }

    double product = 0, sum = 0;
    for (int64_t item = slab; item < u.batch * runs; item += sums.slabs) {
#pragma unroll
      for (int n = 0; n < kRowsOfWarp; ++n) {
        const int row = warp() + n * kWarps, channel = row < kSide ? first_left + row : first_right + row - kSide;
        const Channels<T> source = row < kSide && grad.count ? grad : u;
        for (int column = lane(); column < kRun; column += kWarp) {
          const int64_t point = item % runs * kRun + column;
          tile[row * kPitch + column] =
              channel < source.count && point < u.points
                  ? read(source.features, at(source, item / runs, channel, point)) - centres[n]
                  : T{0};
        }
      }
      __syncthreads();  // the channels are loaded
      T run_product = 0, run_sum = 0;
      for (int column = 0; column < kRun; ++column) {
        run_product += tile[i * kPitch + column] * tile[(kSide + j) * kPitch + column];
        run_sum += tile[i * kPitch + column];
      }
      product += run_product, sum += run_sum;
      __syncthreads();  // and multiplied, before the next run overwrites them
    }
    if (first_left + i >= sums.rows) continue;
    if (mixed ? first_right + j < u.count : i == j)
      sums.at(first_left + i, mixed ? first_right + j : 0, slab) = product;
    if (j == 0 && (!mixed || first_right == 0)) sums.sum(first_left + i, slab) = sum;
  }
}

template <class T>
__global__ void PDEGCNN_BOUNDS solve_kernel(int64_t, Normalization<T> problem, Mix<T> mix, Sums sums, const T* bias,
                                            double eps, T* moments, T* matrix, T* offset) {
  const double count = double(problem.u.batch) * problem.u.points;
  sums.add_slabs();
  for (int k = threadIdx.x; k < problem.u.count; k += kThreads) problem.centre[k] += sums.sum(k) / count;
  for (int entry = threadIdx.x; entry < problem.channels * mix.width; entry += kThreads) {
    const int m = entry / mix.width, k = mix.input(m, entry % mix.width);
    double cross = 0;
    for (int i = 0; i < mix.width; ++i)
      cross += mix(m, i) * (sums.at(k, i) - sums.sum(k) * sums.sum(mix.input(m, i)) / count);
    problem.cross[entry] = cross / count;
  }
  __syncthreads();  // μ and W·Σ are written
  for (int m = threadIdx.x; m < problem.channels; m += kThreads) {
    double mean = 0, variance = 0;
    for (int j = 0; j < mix.width; ++j) {
      mean += mix(m, j) * problem.centre[mix.input(m, j)];
      variance += mix(m, j) * problem.cross[m * mix.width + j];
    }
    variance = variance < 0 ? 0 : variance;
    moments[m] = mean;
    moments[problem.channels + m] = variance * count / (count - 1);
    problem.inverse_std[m] = 1 / std::sqrt(variance + eps);
    const double scale = problem.gain[m] * problem.inverse_std[m];
    for (int j = 0; j < mix.width; ++j) matrix[m * mix.width + j] = scale * mix(m, j);
    offset[m] = bias[m] - mean * scale;
  }
}

// The gradient of y[m] is scale · grad − slope · y + level.
struct Line {
  double scale, slope, level;
};

// A row of `matrix` takes grad first, and then u.
template <class T>
__global__ void PDEGCNN_BOUNDS solve_backward_kernel(int64_t, Normalization<T> problem, Mix<T> mix, Sums sums,
                                                     Line* lines, T* grad_weight, T* grad_gain, T* grad_bias, T* matrix,
                                                     T* offset) {
  const double count = double(problem.u.batch) * problem.u.points;
  sums.add_slabs();
  for (int m = threadIdx.x; m < problem.channels; m += kThreads) {
    double gain = 0, mean = 0;
    for (int j = 0; j < mix.width; ++j) {
      const double centre = problem.centre[mix.input(m, j)];
      sums.at(m, j) += sums.sum(m) * (T(centre) - centre);
      gain += mix(m, j) * sums.at(m, j) * problem.inverse_std[m];
      mean += mix(m, j) * centre;
    }
    grad_gain[m] = gain;
    grad_bias[m] = sums.sum(m);
    const double scale = problem.gain[m] * problem.inverse_std[m],
                 slope = scale * problem.inverse_std[m] * gain / count;
    lines[m] = {scale, slope, slope * mean - scale * sums.sum(m) / count};
    for (int j = 0; mix.weight && j < mix.width; ++j)
      grad_weight[m * mix.width + j] = scale * sums.at(m, j) - count * slope * problem.cross[m * mix.width + j];
  }
  __syncthreads();  // the lines are written
  const int from_grad = mix.weight ? problem.channels : 1, pitch = from_grad + mix.width;
  for (int entry = threadIdx.x; entry < problem.u.count * (pitch + 1); entry += kThreads) {
    const int k = entry / (pitch + 1), column = entry % (pitch + 1), first = mix.weight ? 0 : k;
    double total = 0;
    if (column < from_grad) {
      total = mix(first + column, k) * lines[first + column].scale;
    } else {
      for (int m = first; m < first + from_grad; ++m)
        total += mix(m, k) * (column == pitch ? lines[m].level : -lines[m].slope * mix(m, column - from_grad));
    }
    (column == pitch ? offset[k] : matrix[k * pitch + column]) = total;
  }
}

// A job is kThreads points of one image for kSide output channels, which a thread keeps in registers.
template <class T>
__global__ void PDEGCNN_BOUNDS affine_kernel(int64_t jobs, Channels<T> first, Channels<T> second, bool mixed,
                                             const T* matrix, const T* bias, Channels<T> out) {
  const int64_t runs = ceil_div<int64_t>(out.points, kThreads);
  const int groups = ceil_div(out.count, kSide), pitch = mixed ? first.count + second.count : second.count ? 2 : 1;
  for (int64_t job = blockIdx.x; job < jobs; job += gridDim.x) {
    const int64_t image = job / groups / runs, point = job / groups % runs * kThreads + threadIdx.x;
    const int top = int(job % groups) * kSide, rows = out.count - top < kSide ? out.count - top : kSide;
    if (point >= out.points) continue;
    const auto input = [&](bool from_first, int channel) {
      return from_first ? read(first.features, at(first, image, channel, point))
                        : read(second.features, at(second, image, channel, point));
    };
    if (!mixed) {
      for (int m = top; m < top + rows; ++m) {
        T total = bias[m];
        for (int k = 0; k < pitch; ++k) total += matrix[m * pitch + k] * input(k == 0, m);
        write(out.features, at(out, image, m, point), total);
      }
      continue;
    }
    T totals[kSide] = {};
#pragma unroll 1
    for (int k = 0; k < pitch; ++k) {
      const T value = input(k < first.count, k < first.count ? k : k - first.count);
#pragma unroll
      for (int row = 0; row < kSide; ++row)
        if (row < rows) totals[row] += matrix[(top + row) * pitch + k] * value;
    }
#pragma unroll
    for (int row = 0; row < kSide; ++row)
      if (row < rows) write(out.features, at(out, image, top + row, point), totals[row] + bias[top + row]);
  }
}

template <class T>
Sums products(const Normalization<T>& problem, const Channels<T>& grad, const Context& context) {
  const Channels<T>& u = problem.u;
  const int rows = grad.count ? grad.count : u.count, across = problem.weight ? ceil_div(u.count, kSide) : 1;
  // Fewer slabs than the grid could hold, since one block adds them up.
  const int64_t pairs = ceil_div(rows, kSide) * across, items = u.batch * ceil_div<int64_t>(u.points, kRun);
  Sums sums{nullptr, int(std::clamp<int64_t>(context.most_blocks / 8 / pairs, 1, items)), rows, Mix<T>(problem).width};
  sums.data = context.array<double>(int64_t{sums.slabs} * sums.size());
  launch("products", products_kernel<T>, pairs * sums.slabs, 2 * kSide * kPitch * sizeof(T), context, grad, u,
         problem.weight != nullptr, across, sums, problem.centre);
  return sums;
}

}  // namespace

template <class T>
void channel_affine(const Channels<T>& first, const Channels<T>& second, bool mixed, const T* matrix, const T* bias,
                    const Channels<T>& out, const Context& context) {
  const int64_t jobs = out.batch * ceil_div<int64_t>(out.points, kThreads) * ceil_div(out.count, kSide);
  launch("channel_affine", affine_kernel<T>, jobs, 0, context, first, second, mixed, matrix, bias, out);
}

template <class T>
void normalize(const Normalization<T>& problem, const T* bias, double eps, Features<T> out, T* moments,
               const Context& context) {
  const Channels<T>& u = problem.u;
  const Mix<T> mix(problem);
  const Sums sums = products(problem, {}, context);
  T *matrix = context.array<T>(problem.channels * mix.width), *offset = context.array<T>(problem.channels);
  launch("solve", solve_kernel<T>, 1, 0, context, problem, mix, sums, bias, eps, moments, matrix, offset);
  channel_affine<T>(u, {}, mix.weight, matrix, offset, {out, u.batch, u.points, problem.channels}, context);
}

template <class T>
void normalize_backward(const Normalization<T>& problem, Features<T> grad, Features<T> grad_u, T* grad_weight,
                        T* grad_gain, T* grad_bias, const Context& context) {
  const Channels<T>&u = problem.u, upstream{grad, u.batch, u.points, problem.channels};
  const Mix<T> mix(problem);
  const Sums sums = products(problem, upstream, context);
  T* matrix = context.array<T>(u.count * (mix.weight ? problem.channels + u.count : 2));
  T* offset = context.array<T>(u.count);
  launch("solve_backward", solve_backward_kernel<T>, 1, 0, context, problem, mix, sums,
         context.array<Line>(problem.channels), grad_weight, grad_gain, grad_bias, matrix, offset);
  channel_affine<T>(upstream, u, mix.weight, matrix, offset, {grad_u, u.batch, u.points, u.count}, context);
}

#define PDEGCNN_INSTANTIATE(T)                                                                                       \
  template void channel_affine(const Channels<T>&, const Channels<T>&, bool, const T*, const T*, const Channels<T>&, \
                               const Context&);                                                                      \
  template void normalize(const Normalization<T>&, const T*, double, Features<T>, T*, const Context&);               \
  template void normalize_backward(const Normalization<T>&, Features<T>, Features<T>, T*, T*, T*, const Context&);
PDEGCNN_INSTANTIATE(float)
PDEGCNN_INSTANTIATE(double)

}  // namespace pdegcnn::cuda
