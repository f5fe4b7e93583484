// A sparse matrix along each spatial axis, which halves a grid or interpolates it back.
//
// A task is one grid, whose steps stay in cache. Depth and height move whole rows as vectors. The width goes point by
// point, so it is done where the grid is smallest.
#include <array>
#include <vector>

#include "kernels.h"
#include "planes.h"

namespace pdegcnn::cpu {
namespace {

template <class T>
class Sparse {
 public:
  explicit Sparse(const Matrix<T>& matrix) : rows_(matrix.rows), columns_(matrix.columns) {
    for (int row = 0; row < rows_; ++row) {
      for (int column = 0; column < columns_; ++column)
        if (const T weight = matrix.data[int64_t{row} * columns_ + column]) entries_.push_back({column, weight});
      ends_.push_back(entries_.size());
    }
  }

  // [outer, columns, inner] → [outer, rows, inner]
  void apply(const T* from, int64_t outer, int inner, T* to) const {
    with_lanes<T>(inner, [&](auto lanes) {
      using V = Vec<T, lanes>;
      for (int64_t i = 0; i < outer; ++i, from += int64_t{columns_} * inner) {
        for (int row = 0, begin = 0; row < rows_; begin = ends_[row++], to += inner) {
          PDEGCNN_FOR_BLOCKS (x, inner, lanes) {
            V sum = {};
            for (int k = begin; k < ends_[row]; ++k)
              sum += entries_[k].weight * load<V>(from + int64_t{entries_[k].column} * inner + x);
            store(to + x, sum);
          }
        }
      }
    });
  }

 private:
  struct Entry {
    int column;
    T weight;
  };
  const int rows_, columns_;
  std::vector<Entry> entries_;
  std::vector<int> ends_;
};

}  // namespace

template <class T>
void regrid(int64_t grids, const std::vector<Matrix<T>>& matrices, const T* u, T* out) {
  const int axes = matrices.size();
  const std::vector<Sparse<T>> sparse(matrices.begin(), matrices.end());
  int64_t before = 1, after = 1, most = 1;
  for (const Matrix<T>& m : matrices) before *= m.columns, after *= m.rows, most *= std::max(m.rows, m.columns);
  parallel(grids, [&](Tasks& tasks) {
    const std::array<Scratch<T>, 2> between{Scratch<T>(most), Scratch<T>(most)};
    for (int64_t grid; tasks.take(grid);) {
      const T* from = u + grid * before;
      for (int step = 0; step < axes; ++step) {
        const bool shrinks = after < before;
        const int axis = shrinks ? step : axes - 1 - step;
        int64_t outer = 1, inner = 1;
        for (int i = 0; i < axis; ++i) outer *= shrinks ? matrices[i].rows : matrices[i].columns;
        for (int i = axis + 1; i < axes; ++i) inner *= shrinks ? matrices[i].columns : matrices[i].rows;
        T* to = step + 1 == axes ? out + grid * after : between[step % 2].data();
        sparse[axis].apply(from, outer, inner, to);
        from = to;
      }
    }
  });
}

template void regrid(int64_t, const std::vector<Matrix<float>>&, const float*, float*);
template void regrid(int64_t, const std::vector<Matrix<double>>&, const double*, double*);

}  // namespace pdegcnn::cpu
