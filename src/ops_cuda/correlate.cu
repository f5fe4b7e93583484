// Linear convolution with a table for each orientation, as diffusion uses it.
//
// The stencil is cut into pieces of one input plane and at most 32 taps: one for each orientation of a 5×5×5 stencil.
// For each piece, a block loads what its tile reads, halo included, into shared memory.
#include "device.cuh"

namespace pdegcnn::cuda {
namespace {

struct Piece {
  int channel, layer, slice, row, column, rows, columns;  // of the input within the group, and the taps that it covers
  int start;                                              // of its first tap, in the table of one output plane
};

struct Pieces {
  Stencil stencil;
  int columns, rows, across, down, count;

  explicit Pieces(const Correlation& problem)
      : stencil(problem.stencil),
        columns(std::min(stencil.width, kWarp)),
        rows(std::min(stencil.height, kWarp / columns)),
        across(ceil_div(stencil.width, columns)),
        down(ceil_div(stencil.height, rows)),
        count(problem.fan_in() * stencil.orientations * stencil.depth * down * across) {}

  PDEGCNN_ANYWHERE int pitch() const { return kWarp + columns - 1; }
  PDEGCNN_ANYWHERE int cells() const { return (kWarps + rows - 1) * pitch(); }

  __device__ Piece operator[](int index) const {
    const int plane = index / (across * down), row = index / across % down * rows, column = index % across * columns;
    return {plane / stencil.depth / stencil.orientations,
            plane / stencil.depth % stencil.orientations,
            plane % stencil.depth,
            row,
            column,
            stencil.height - row < rows ? stencil.height - row : rows,
            stencil.width - column < columns ? stencil.width - column : columns,
            (plane * stencil.height + row) * stencil.width + column};
  }
};

// Loads what `piece` reads for the tile at (top, left) of a plane of the output.
template <class T>
__device__ inline void load_tile(const Correlation& problem, const Pieces& pieces, const Piece& piece, Features<T> u,
                                 const Place& place, int top, int left) {
  const Volume &in = problem.in, &out = problem.out;
  const int64_t image = place.first / (out.channels * out.orientations * out.depth);
  const int64_t channel = image * in.channels + place.channel / problem.fan_out() * problem.fan_in() + piece.channel;
  const Plane source{problem.stencil.source(place.plane.o, piece.layer, in.orientations),
                     place.plane.z + piece.slice - problem.pad_z};
  for (int cell = threadIdx.x; cell < pieces.cells(); cell += kThreads) {
    const int y = top + piece.row - problem.pad_y + cell / pieces.pitch();
    const int x = left + piece.column - problem.pad_x + cell % pieces.pitch();
    const int64_t index = find(in, channel * in.orientations * in.depth, source, y, x);
    shared<T>()[cell] = index < 0 ? T{0} : read(u, index);
  }
}

// A job is a tile of one output plane, and a thread one point of it.
template <class T>
__global__ void PDEGCNN_BOUNDS correlate_kernel(int64_t jobs, Correlation problem, Pieces pieces, Tiles tiles,
                                                Features<T> u, const T* table, Features<T> out) {
  const Volume& volume = problem.out;
  for (int64_t job = blockIdx.x; job < jobs; job += gridDim.x) {
    const int64_t plane = job / tiles.count;
    const Place place = place_of(volume, plane);
    const int top = tiles.top(int(job % tiles.count)), left = tiles.left(int(job % tiles.count));
    const T* weights =
        table + (place.plane.o * volume.channels + place.channel) * problem.fan_in() * problem.stencil.taps();
    T sum = 0;
    for (int index = 0; index < pieces.count; ++index) {
      const Piece piece = pieces[index];
      load_tile(problem, pieces, piece, u, place, top, left);
      __syncthreads();  // the tile is loaded
      const T* corner = shared<T>() + warp() * pieces.pitch() + lane();
      for (int row = 0; row < piece.rows; ++row)
        for (int column = 0; column < piece.columns; ++column)
          sum += weights[piece.start + row * problem.stencil.width + column] * corner[row * pieces.pitch() + column];
      __syncthreads();  // and used, before the next piece overwrites it
    }
    if (inside(volume, top + warp(), left + lane())) write(out, at(volume, plane, top + warp(), left + lane()), sum);
  }
}

// A job is a slab of the batch for one piece of one output plane's table. A lane owns a tap, and a warp a tile's row.
template <class T>
__global__ void PDEGCNN_BOUNDS table_gradient_kernel(int64_t jobs, Correlation problem, Pieces pieces, Tiles tiles,
                                                     int slabs, Features<T> grad, Features<T> u, T* grad_table) {
  const Volume& volume = problem.out;
  T* per_thread = shared<T>() + pieces.cells();  // first the tile of the gradient, then the threads' sums
  for (int64_t job = blockIdx.x; job < jobs; job += gridDim.x) {
    const int entry = int(job / slabs / pieces.count), o = entry / int(volume.channels),
              m = entry % int(volume.channels);
    const Piece piece = pieces[int(job / slabs % pieces.count)];
    const int row = lane() / piece.columns, column = lane() % piece.columns;
    T sum = 0;
    for (int64_t item = job % slabs; item < volume.batch * volume.depth * tiles.count; item += slabs) {
      const int64_t plane = plane_of(volume, item / tiles.count, m * volume.orientations + o);
      const int top = tiles.top(int(item % tiles.count)), left = tiles.left(int(item % tiles.count));
      const int y = top + warp(), x = left + lane();
      load_tile(problem, pieces, piece, u, place_of(volume, plane), top, left);
      per_thread[threadIdx.x] = inside(volume, y, x) ? read(grad, at(volume, plane, y, x)) : T{0};
      __syncthreads();  // both tiles are loaded
      if (row < piece.rows)
        for (int i = 0; i < kWarp; ++i)
          sum += per_thread[warp() * kWarp + i] * shared<T>()[(warp() + row) * pieces.pitch() + i + column];
      __syncthreads();  // and used
    }
    per_thread[threadIdx.x] = sum;
    __syncthreads();  // every warp's sums are written
    if (warp() == 0 && row < piece.rows) {
      const int64_t tap = int64_t{entry} * problem.fan_in() * problem.stencil.taps() + piece.start;
      atomicAdd(grad_table + tap + row * problem.stencil.width + column, sum_of_warps(per_thread, kWarp, lane()));
    }
    __syncthreads();  // and read
  }
}

}  // namespace

template <class T>
void correlate(const Correlation& problem, Features<T> u, const T* table, Features<T> out, const Context& context) {
  const Pieces pieces(problem);
  const Tiles tiles(problem.out);
  const int64_t jobs = problem.out.planes() * tiles.count;
  launch("correlate", correlate_kernel<T>, jobs, pieces.cells() * sizeof(T), context, problem, pieces, tiles, u, table,
         out);
}

template <class T>
void correlate_table_gradient(const Correlation& problem, Features<T> grad, Features<T> u, T* grad_table,
                              const Context& context) {
  const Pieces pieces(problem);
  const Tiles tiles(problem.out);
  const int64_t owners = problem.out.orientations * problem.out.channels * pieces.count;
  const int slabs = slabs_for(owners, problem.out.batch * problem.out.depth * tiles.count, context);
  launch("correlate_table_gradient", table_gradient_kernel<T>, owners * slabs, (pieces.cells() + kThreads) * sizeof(T),
         context, problem, pieces, tiles, slabs, grad, u, grad_table);
}

#define PDEGCNN_INSTANTIATE(T)                                                                     \
  template void correlate(const Correlation&, Features<T>, const T*, Features<T>, const Context&); \
  template void correlate_table_gradient(const Correlation&, Features<T>, Features<T>, T*, const Context&);
PDEGCNN_INSTANTIATE(float)
PDEGCNN_INSTANTIATE(double)

}  // namespace pdegcnn::cuda
