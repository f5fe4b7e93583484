// A channel mix and batch normalisation together, without ever storing the mixed features. The algebra is that of
// ops_cpu/normalize.cpp, and features are [batch, channels, points].
//
// Each direction is three launches: products of channels for each slab of the batch; one block that sums the slabs and
// turns them into a small matrix, in double precision; and that affine map of every point. There are no atomics.
// A skip and a ReLU follow the forward map in registers, and the ReLU's gradient is taken as the products load it.
#include "device.cuh"

namespace pdegcnn::cuda {
namespace {

constexpr int kSide = 16;  // a block multiplies this many channels with as many others
constexpr int kRowsOfWarp = kSide / kWarps;
static_assert(kSide * kSide == kThreads);

template <class T>
__device__ inline int64_t at(const Channels<T>& channels, int image, int channel, int point) {
  return (int64_t{image} * channels.count + channel) * channels.points + point;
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
  Divisor slabs;
  int rows, width;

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
  const int image = int64_t{u.batch} * lane() / kWarp, point = int64_t{u.points} * (2 * lane() + 1) / (2 * kWarp);
  return warp_sum(read(u.features, at(u, image, channel, point))) / kWarp;
}

// Consecutive points of one channel, in shared memory. The spare quad spreads the rows over the banks.
template <class T>
struct Row {
  static constexpr int kPoints = 512 / sizeof(T), kOfLane = kPoints / kWarp;
  Quad<T> quads[kPoints / 4 + 1];

  __device__ T& of_lane(int n) { return quads[n * (kWarp / 4) + lane() / 4].values[lane() % 4]; }

  // By a warp, whose lanes start at `point`: the features less `centre`, with zeros beyond them.
  __device__ void fill(const Channels<T>& source, int image, int channel, int point, T centre) {
    const int left = channel < source.count ? source.points - point : 0;
    from(source.features, at(source, image, channel, point), [&](const auto* element) {
#pragma unroll
      for (int n = 0; n < kOfLane; ++n) of_lane(n) = n * kWarp < left ? load(element + n * kWarp) - centre : T{0};
    });
  }

  // The same for a gradient that goes back through a ReLU. If asked to `keep` it, it writes what passed.
  __device__ void fill(const Channels<T>& grad, int image, int channel, int point, const Gate<T>& gate, bool keep) {
    const int left = channel < grad.count ? grad.points - point : 0;
    const int64_t start = at(grad, image, channel, point);
    from(grad.features, start, [&](auto* element) {
      const auto out = static_cast<decltype(element)>(gate.out.data) + start;
      T values[kOfLane];
#pragma unroll
      for (int n = 0; n < kOfLane; ++n) {
        const T g = n * kWarp < left ? load(element + n * kWarp) : T{0};
        of_lane(n) = values[n] = n * kWarp < left && load(out + n * kWarp) <= 0 ? T{0} : g;
      }
#pragma unroll
      for (int n = 0; n < kOfLane; ++n)
        if (keep && n * kWarp < left)
          store(static_cast<decltype(element)>(gate.passed.data) + start + n * kWarp, values[n]);
    });
  }
};

// A job is a slab for kSide left channels and kSide of u, and a thread one pair of them. The left channels are `grad`,
// with u centred on `centre`; or, without it, u itself, centred on rough means that are written to `centre`.
template <class T>
__global__ void PDEGCNN_BOUNDS products_kernel(int jobs, Channels<T> grad, Gate<T> gate, Channels<T> u, bool mixed,
                                               Divisor across, Divisor runs, Sums sums, double* centre) {
  const int i = threadIdx.x / kSide, j = threadIdx.x % kSide;
  Row<T>* lefts = shared<Row<T>[2 * kSide]>();
  for (int job = blockIdx.x; job < jobs; job += gridDim.x) {
    int down = job;
    const int slab = sums.slabs.take(down), column = across.take(down);
    const int first_left = down * kSide, first_right = mixed ? column * kSide : first_left;
    const bool square = !grad.count && first_left == first_right;  // then one set of rows serves both sides
    Row<T>* rights = square ? lefts : lefts + kSide;
    const auto centre_of = [&](int channel) {
      return channel >= u.count ? T{0} : grad.count ? T(centre[channel]) : rough_mean(u, channel);
    };
    T left_centres[kRowsOfWarp], right_centres[kRowsOfWarp];
#pragma unroll
    for (int n = 0; n < kRowsOfWarp; ++n) {
      const int row = warp() + n * kWarps;
      right_centres[n] = centre_of(first_right + row);
      left_centres[n] = grad.count || square ? T{0} : centre_of(first_left + row);
      if (square && slab == 0 && lane() == 0 && first_left + row < u.count) centre[first_left + row] = right_centres[n];
    }

    double product = 0, sum = 0;
    for (int item = slab; item < u.batch * runs; item += sums.slabs) {
      int image = item;
      const int point = runs.take(image) * Row<T>::kPoints + lane();
#pragma unroll
      for (int n = 0; n < kRowsOfWarp; ++n) {
        const int row = warp() + n * kWarps;
        rights[row].fill(u, image, first_right + row, point, right_centres[n]);
        if (gate.out.data) {
          lefts[row].fill(grad, image, first_left + row, point, gate, column == 0);
        } else if (!square) {
          const Channels<T> source = grad.count ? Channels<T>(grad) : Channels<T>(u);
          lefts[row].fill(source, image, first_left + row, point, left_centres[n]);
        }
      }
      __syncthreads();  // the channels are loaded
      T run_product = 0, run_sum = 0;
#pragma unroll 4
      for (int quad = 0; quad < Row<T>::kPoints / 4; ++quad) {
        const Quad<T> left = lefts[i].quads[quad], right = rights[j].quads[quad];
#pragma unroll
        for (int k = 0; k < 4; ++k) run_product += left.values[k] * right.values[k], run_sum += left.values[k];
      }
      product += run_product, sum += run_sum;
      __syncthreads();  // and multiplied, before the next run overwrites them
    }
    if (first_left + i >= sums.rows) continue;
    if (mixed ? first_right + j < u.count : i == j)
      sums.at(first_left + i, mixed ? first_right + j : 0, slab) = product;
    if (j == 0 && column == 0) sums.sum(first_left + i, slab) = sum;
  }
}

template <class T>
__global__ void PDEGCNN_BOUNDS solve_kernel(int, Normalization<T> problem, Mix<T> mix, Sums sums, const T* bias,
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
__global__ void PDEGCNN_BOUNDS solve_backward_kernel(int, Normalization<T> problem, Mix<T> mix, Sums sums, Line* lines,
                                                     T* grad_weight, T* grad_gain, T* grad_bias, T* matrix, T* offset) {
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

// Writes `count` values, each `stride` after the last. The skip is stored as the result is.
template <class T, int kMost>
__device__ inline void finish(T (&values)[kMost], int count, const Ending<T>& ending, const Features<T>& out,
                              int64_t start, int stride) {
  from(out, start, [&](auto* element) {
    if (ending.skip.data) {
      const auto* skip = static_cast<decltype(element)>(ending.skip.data) + start;
#pragma unroll
      for (int n = 0; n < kMost; ++n, skip += stride) values[n] += n < count ? load(skip) : T{0};
    }
#pragma unroll
    for (int n = 0; n < kMost; ++n, element += stride)
      if (n < count) store(element, ending.relu && values[n] < 0 ? T{0} : values[n]);
  });
}

template <class T>
constexpr int kRows = 64 / sizeof(T);  // the output channels that a thread keeps in registers

// A job is kThreads points of one image for kRows output channels. Their rows of the matrix pass through shared memory,
// kColumns at a time, so that a mix can be of any width.
template <class T>
__global__ void PDEGCNN_BOUNDS mix_kernel(int jobs, Channels<T> first, Channels<T> second, Divisor groups, Divisor runs,
                                          const T* matrix, const T* bias, Ending<T> ending, Channels<T> out) {
  constexpr int kColumns = kThreads / kRows<T>, kAtOnce = 4;      // loads that are under way
  auto& columns = shared<Quad<T>[kColumns + 1][kRows<T> / 4]>();  // the last is the bias
  const int pitch = first.count + second.count, row = threadIdx.x % kRows<T>, column = threadIdx.x / kRows<T>;
  for (int job = blockIdx.x; job < jobs; job += gridDim.x) {
    int image = job;
    const int top = groups.take(image) * kRows<T>, point = runs.take(image) * kThreads + threadIdx.x;
    T totals[kRows<T>] = {};
    for (int begin = 0, count; begin < pitch; begin += count) {
      const Channels<T> source = begin < first.count ? Channels<T>(first) : Channels<T>(second);
      const int channel = begin < first.count ? begin : begin - first.count;
      count = source.count - channel < kColumns ? source.count - channel : kColumns;
      __syncthreads();  // the last columns are used
      const bool real = top + row < out.count && column < count;
      columns[column][row / 4].values[row % 4] = real ? matrix[int64_t{top + row} * pitch + begin + column] : T{0};
      if (real && column == 0) columns[kColumns][row / 4].values[row % 4] = bias[top + row];
      __syncthreads();  // the columns are staged
#pragma unroll 1
      for (int k = 0; k < count && point < out.points; k += kAtOnce) {
        T values[kAtOnce];
        from(source.features, at(source, image, channel + k, point), [&](const auto* element) {
#pragma unroll
          for (int n = 0; n < kAtOnce; ++n, element += out.points) values[n] = k + n < count ? load(element) : T{0};
        });
#pragma unroll
        for (int n = 0; n < kAtOnce; ++n) {
          if (k + n >= count) break;
#pragma unroll
          for (int m = 0; m < kRows<T>; ++m) totals[m] += columns[k + n][m / 4].values[m % 4] * values[n];
        }
      }
    }
#pragma unroll
    for (int m = 0; m < kRows<T>; ++m) totals[m] += columns[kColumns][m / 4].values[m % 4];
    if (point < out.points)
      finish(totals, out.count - top, ending, out.features, at(out, image, top, point), out.points);
  }
}

constexpr int kScaled = 4;  // points of a thread

// The same where a channel meets only its own. A job is kScaled · kThreads points of one channel.
template <class T>
__global__ void PDEGCNN_BOUNDS scale_kernel(int jobs, Channels<T> first, Channels<T> second, Divisor channels,
                                            Divisor runs, const T* matrix, const T* bias, Ending<T> ending,
                                            Channels<T> out) {
  for (int job = blockIdx.x; job < jobs; job += gridDim.x) {
    int image = job;
    const int point = runs.take(image) * kScaled * kThreads + threadIdx.x, m = channels.take(image);
    const int count = ceil_div(out.points - point, kThreads);
    const int64_t start = at(out, image, m, point);
    T totals[kScaled];
    const auto multiply = [&](const Channels<T>& source, T factor) {
      from(source.features, start, [&](const auto* element) {
#pragma unroll
        for (int n = 0; n < kScaled; ++n) totals[n] += n < count ? factor * load(element + n * kThreads) : T{0};
      });
    };
#pragma unroll
    for (int n = 0; n < kScaled; ++n) totals[n] = bias[m];
    multiply(first, matrix[second.count ? 2 * m : m]);
    if (second.count) multiply(second, matrix[2 * m + 1]);
    finish(totals, count, ending, out.features, start, kThreads);
  }
}

template <class T>
Sums products(const Normalization<T>& problem, const Channels<T>& grad, const Gate<T>& gate, const Context& context) {
  const Channels<T>& u = problem.u;
  const int rows = grad.count ? grad.count : u.count;
  const Divisor across = problem.weight ? ceil_div(u.count, kSide) : 1, runs = ceil_div(u.points, Row<T>::kPoints);
  // Fewer slabs than the grid could hold, since one block adds them up.
  const int pairs = ceil_div(rows, kSide) * across, items = narrow(int64_t{u.batch} * runs);
  Sums sums{nullptr, std::min(context.most_blocks / 8 / pairs, items), rows, Mix<T>(problem).width};
  sums.data = context.array<double>(int64_t{sums.slabs} * sums.size());
  launch("products", products_kernel<T>, int64_t{pairs} * sums.slabs, context, grad, gate, u, problem.weight != nullptr,
         across, runs, sums, problem.centre);
  return sums;
}

}  // namespace

template <class T>
void channel_affine(const Channels<T>& first, const Channels<T>& second, bool mixed, const T* matrix, const T* bias,
                    Ending<T> ending, const Channels<T>& out, const Context& context) {
  const Divisor groups = mixed ? ceil_div(out.count, kRows<T>) : out.count;
  const Divisor runs = ceil_div(out.points, mixed ? kThreads : kScaled * kThreads);
  launch("channel_affine", mixed ? mix_kernel<T> : scale_kernel<T>, int64_t{out.batch} * groups * runs, context, first,
         second, groups, runs, matrix, bias, ending, out);
}

template <class T>
void normalize(const Normalization<T>& problem, const T* bias, double eps, Ending<T> ending, Features<T> out,
               T* moments, const Context& context) {
  const Channels<T>& u = problem.u;
  const Mix<T> mix(problem);
  const Sums sums = products(problem, {}, {}, context);
  T *matrix = context.array<T>(problem.channels * mix.width), *offset = context.array<T>(problem.channels);
  launch("solve", solve_kernel<T>, 1, context, problem, mix, sums, bias, eps, moments, matrix, offset);
  channel_affine<T>(u, {}, mix.weight, matrix, offset, ending, {out, u.batch, u.points, problem.channels}, context);
}

template <class T>
void normalize_backward(const Normalization<T>& problem, Features<T> grad, Gate<T> gate, Features<T> grad_u,
                        T* grad_weight, T* grad_gain, T* grad_bias, const Context& context) {
  const Channels<T>& u = problem.u;
  const Mix<T> mix(problem);
  const Sums sums = products(problem, {grad, u.batch, u.points, problem.channels}, gate, context);
  T* matrix = context.array<T>(u.count * (mix.weight ? problem.channels + u.count : 2));
  T* offset = context.array<T>(u.count);
  launch("solve_backward", solve_backward_kernel<T>, 1, context, problem, mix, sums,
         context.array<Line>(problem.channels), grad_weight, grad_gain, grad_bias, matrix, offset);
  const Channels<T> upstream{gate.out.data ? gate.passed : grad, u.batch, u.points, problem.channels};
  channel_affine<T>(upstream, u, mix.weight, matrix, offset, {}, {grad_u, u.batch, u.points, u.count}, context);
}

#define PDEGCNN_INSTANTIATE(T)                                                                                    \
  template void channel_affine(const Channels<T>&, const Channels<T>&, bool, const T*, const T*, Ending<T>,       \
                               const Channels<T>&, const Context&);                                               \
  template void normalize(const Normalization<T>&, const T*, double, Ending<T>, Features<T>, T*, const Context&); \
  template void normalize_backward(const Normalization<T>&, Features<T>, Gate<T>, Features<T>, T*, T*, T*,        \
                                   const Context&);
PDEGCNN_INSTANTIATE(float)
PDEGCNN_INSTANTIATE(double)

}  // namespace pdegcnn::cuda
