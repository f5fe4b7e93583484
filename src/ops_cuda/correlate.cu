// Linear convolution with a table for each orientation, as diffusion uses it.
//
// The stencil is cut into pieces of one input plane and at most 32 taps: one for each orientation of a 5×5×5 stencil.
// For each piece, a block loads what its tile reads, halo included, into shared memory.
#include "device.cuh"

namespace pdegcnn::cuda {
namespace {

// A tile has a warp to a row. A piece of one column has the largest halo.
constexpr int kMostCells = (kWarps + kWarp - 1) * kWarp;

struct Piece {
  int channel, layer;  // of the input, within the group
  Point corner;        // its first tap in the stencil's box
  int rows, columns;
  int start;  // of its first tap, in the table of one output plane
};

struct Plan {
  Shape in, out;
  Window window;
  Point padding;
  Divisor layers, fan_out;
  int fan_in;
  Box piece, pieces, halo, tiles;
  Divisor count;  // of the pieces of one output plane

  explicit Plan(const Correlation& problem)
      : in(problem.in),
        out(problem.out),
        window(problem.stencil),
        padding{problem.pad_z, problem.pad_y, problem.pad_x},
        layers(window.layers),
        fan_out(problem.fan_out()),
        fan_in(problem.fan_in()),
        piece{1, std::min<int>(window.box.height, std::max(1, kWarp / window.box.width)),
              std::min<int>(window.box.width, kWarp)},
        pieces(window.box.in_tiles(piece)),
        halo{1, kWarps + piece.height - 1, kWarp + piece.width - 1},
        tiles(out.grid.in_tiles({1, kWarps, kWarp})),
        count(int64_t{fan_in} * layers * pieces.size) {}

  __device__ Piece operator[](int index) const {
    const Point corner = piece.corner(pieces.take(index));
    const int start = index * window.box.size + window.box.index(corner), layer = layers.take(index);
    const int rows = window.box.height - corner.y, columns = window.box.width - corner.x;
    return {index,
            layer,
            corner,
            rows < piece.height ? rows : piece.height.value,
            columns < piece.width ? columns : piece.width.value,
            start};
  }

  // Takes a tile off the number, and returns its first point.
  __device__ Point take_tile(int& number) const {
    const Point tile = tiles.take(number);
    return {tile.z, tile.y * kWarps, tile.x * kWarp};
  }

  // Loads what a piece reads for the tile at `corner` of the output's channel m and orientation o.
  template <class T>
  __device__ void load_tile(const Piece& part, Features<T> u, int image, int m, int o, Point corner, T* cells) const {
    const int channel = fan_out.quotient(m) * fan_in + part.channel;
    const int64_t start = in.start(image, channel * in.orientations + window.source(in, o, part.layer));
#pragma unroll 1
    for (int cell = threadIdx.x; cell < halo.size; cell += kThreads) {
      int y = cell;
      const int x = halo.width.take(y);
      const Point p = corner + part.corner - padding + Point{0, y, x};
      cells[cell] = in.grid.has(p) ? read(u, start + in.grid.index(p)) : T{0};
    }
  }
};

// A job is a tile of one output plane, and a thread one point of it.
template <class T>
__global__ void PDEGCNN_BOUNDS correlate_kernel(int jobs, Plan plan, Features<T> u, const T* table, Features<T> out) {
  const Shape& shape = plan.out;
  T* cells = shared<T[kMostCells]>();
  for (int job = blockIdx.x; job < jobs; job += gridDim.x) {
    int image = job;
    const Point corner = plan.take_tile(image), p = corner + Point{0, warp(), lane()};
    const int o = shape.orientations.take(image), m = shape.channels.take(image);
    const T* weights = table + (int64_t{o} * shape.channels + m) * plan.fan_in * plan.window.taps;
    T sum = 0;
    for (int index = 0; index < plan.count; ++index) {
      const Piece piece = plan[index];
      plan.load_tile(piece, u, image, m, o, corner, cells);
      __syncthreads();  // the tile is loaded
      for (int row = 0; row < piece.rows; ++row)
        for (int column = 0; column < piece.columns; ++column)
          sum += weights[piece.start + row * plan.window.box.width + column] *
                 cells[(warp() + row) * plan.halo.width + lane() + column];
      __syncthreads();  // and used, before the next piece overwrites it
    }
    if (shape.grid.has(p)) write(out, shape.start(image, m * shape.orientations + o) + shape.grid.index(p), sum);
  }
}

// A job is a slab of the batch for one piece of one output plane's table. A lane owns a tap, and a warp a tile's row.
template <class T>
__global__ void PDEGCNN_BOUNDS table_gradient_kernel(int jobs, Plan plan, Slabs slabs, Features<T> grad, Features<T> u,
                                                     T* grad_table) {
  const Shape& shape = plan.out;
  T* per_thread = shared<T[kThreads + kMostCells]>();  // first the tile of the gradient, then the threads' sums
  T* cells = per_thread + kThreads;
  int row = lane();
  const int column = plan.piece.width.take(row);
  for (int job = blockIdx.x; job < jobs; job += gridDim.x) {
    int o = job;
    const int slab = slabs.count.take(o);
    const Piece piece = plan[plan.count.take(o)];
    const int m = shape.channels.take(o);
    const bool owner = row < piece.rows && column < piece.columns;
    T sum = 0;
    for (int item = slab; item < slabs.items; item += slabs.count) {
      int image = item;
      const Point corner = plan.take_tile(image), p = corner + Point{0, warp(), lane()};
      plan.load_tile(piece, u, image, m, o, corner, cells);
      per_thread[threadIdx.x] =
          shape.grid.has(p) ? read(grad, shape.start(image, m * shape.orientations + o) + shape.grid.index(p)) : T{0};
      __syncthreads();  // both tiles are loaded
      if (owner)
#pragma unroll 8
        for (int i = 0; i < kWarp; ++i)
          sum += per_thread[warp() * kWarp + i] * cells[(warp() + row) * plan.halo.width + i + column];
      __syncthreads();  // and used
    }
    per_thread[threadIdx.x] = sum;
    __syncthreads();  // every warp's sums are written
    if (warp() == 0 && owner) {
      const int64_t tap = (int64_t{o} * shape.channels + m) * plan.fan_in * plan.window.taps + piece.start;
      atomicAdd(grad_table + tap + row * plan.window.box.width + column, sum_of_warps(per_thread, kWarp, lane()));
    }
    __syncthreads();  // and read
  }
}

}  // namespace

template <class T>
void correlate(const Correlation& problem, Features<T> u, const T* table, Features<T> out, const Context& context) {
  const Plan plan(problem);
  const int64_t jobs = problem.out.batch * plan.out.entries * plan.tiles.size;
  launch("correlate", correlate_kernel<T>, jobs, context, plan, u, table, out);
}

template <class T>
void correlate_table_gradient(const Correlation& problem, Features<T> grad, Features<T> u, T* grad_table,
                              const Context& context) {
  const Plan plan(problem);
  const int64_t owners = int64_t{plan.out.entries} * plan.count;
  const Slabs slabs(owners, problem.out.batch * plan.tiles.size, context);
  launch("correlate_table_gradient", table_gradient_kernel<T>, owners * slabs.count, context, plan, slabs, grad, u,
         grad_table);
}

#define PDEGCNN_INSTANTIATE(T)                                                                     \
  template void correlate(const Correlation&, Features<T>, const T*, Features<T>, const Context&); \
  template void correlate_table_gradient(const Correlation&, Features<T>, Features<T>, T*, const Context&);
PDEGCNN_INSTANTIATE(float)
PDEGCNN_INSTANTIATE(double)

}  // namespace pdegcnn::cuda
