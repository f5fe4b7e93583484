// A banded matrix along each spatial axis, which halves a grid or interpolates it back.
//
// A task is one grid, whose steps stay in cache. Depth and height move whole rows as vectors. The width has to multiply
// some of the zeros too, so it is done where the grid is smallest.
#include <array>
#include <vector>

#include "kernels.h"
#include "planes.h"

namespace pdegcnn::cpu {
namespace {

// Two stretches of memory, which may be the same.
template <class T>
struct Stretches {
  const T *first, *second;
  int64_t size;
};

template <class T>
class Banded {
 public:
  explicit Banded(const Matrix<T>& matrix)
      : rows_(matrix.rows),
        columns_(matrix.columns),
        transposed_(int64_t{rows_} * columns_),
        begins_(rows_, columns_),
        ends_(rows_, 0) {
    for (int row = 0; row < rows_; ++row) {
      for (int column = 0; column < columns_; ++column) {
        if (const T weight = matrix.data[int64_t{row} * columns_ + column]) {
          transposed_[int64_t{column} * rows_ + row] = weight;
          begins_[row] = std::min(begins_[row], column), ends_[row] = column + 1;
        }
      }
    }
    with_lanes<T>(rows_, [&](auto lanes) {
      PDEGCNN_FOR_BLOCKS (row, rows_, lanes) {
        const Span span{row, *std::min_element(&begins_[row], &begins_[row] + lanes),
                        *std::max_element(&ends_[row], &ends_[row] + lanes)};
        spans_.push_back(span);
        for (int64_t k = span.begin; k < span.end; ++k)
          packed_.insert(packed_.end(), &transposed_[k * rows_ + row], &transposed_[k * rows_ + row] + lanes);
      }
    });
  }

  // [outer, columns, inner] → [outer, rows, inner]. `addend` is shaped as the result, and null unless `outer` is 1.
  void apply(const T* from, int64_t outer, int inner, const T* addend, T* to, const Stretches<T>& upcoming) const {
    if (inner == 1 && outer >= kLines) return apply_last(from, outer, to, upcoming);
    with_lanes<T>(inner, [&](auto lanes) {
      for (int row = 0; row < rows_; ++row) {
        const T* first = from + int64_t{begins_[row]} * inner;
        const T* added = addend ? addend + int64_t{row} * inner : nullptr;
        T* result = to + int64_t{row} * inner;
        switch (ends_[row] - begins_[row]) {
          case 2:
            apply_row<lanes, 2>(row, first, outer, inner, added, result);
            break;
          case 4:
            apply_row<lanes, 4>(row, first, outer, inner, added, result);
            break;
          default:
            apply_row<lanes, 0>(row, first, outer, inner, added, result);
        }
      }
    });
  }

 private:
  static constexpr int kLines = 8;

  // The weights stay in registers if there are `Count` of them, as there are for even sides. 0 stands for any number.
  template <int Lanes, int Count>
  void apply_row(int row, const T* from, int64_t outer, int inner, const T* addend, T* to) const {
    using V = Vec<T, Lanes>;
    const ptrdiff_t count = Count ? Count : ends_[row] - begins_[row], rows = rows_, columns = columns_;
    const T* weights = transposed_.data() + begins_[row] * rows + row;
    V kept[Count + 1];
    for (int k = 0; k < Count; ++k) kept[k] = broadcast<V>(weights[k * rows]);
    for (int64_t i = 0; i < outer; ++i, from += columns * inner, to += rows * inner) {
      PDEGCNN_FOR_BLOCKS (x, inner, Lanes) {
        V sum = addend ? load<V>(addend + x) : V{};
        for (ptrdiff_t k = 0; k < count; ++k)
          sum += (Count ? kept[k] : broadcast<V>(weights[k * rows])) * load<V>(from + k * inner + x);
        store(to + x, sum);
      }
    }
  }

  // On the last axis, a vector is several of the matrix's rows. This step is bound by arithmetic, so it prefetches for
  // the steps that are bound by memory.
  void apply_last(const T* from, int outer, T* to, const Stretches<T>& upcoming) const {
    with_lanes<T>(rows_, [&](auto lanes) {
      using V = Vec<T, lanes>;
      const ptrdiff_t rows = rows_, columns = columns_;
      const int64_t share = ceil_div<int64_t>(upcoming.size, kLine<T> * ceil_div(outer, kLines) * spans_.size());
      int64_t fetched = 0;
      PDEGCNN_FOR_BLOCKS (line, outer, kLines) {
        const T* weights = packed_.data();
        for (const Span& span : spans_) {
          for (int64_t i = 0; i < share; ++i, fetched += kLine<T>)
            prefetch(upcoming.first, fetched), prefetch(upcoming.second, fetched);
          V sums[kLines] = {};
          const T* values = from + line * columns + span.begin;
          for (int k = span.end - span.begin; k > 0; --k, ++values, weights += lanes) {
            const V column = load<V>(weights);
            PDEGCNN_UNROLL
            for (int i = 0; i < kLines; ++i) sums[i] += column * values[i * columns];
          }
          PDEGCNN_UNROLL
          for (int i = 0; i < kLines; ++i) store(to + (line + i) * rows + span.row, sums[i]);
        }
      }
    });
  }

  // A vector of rows from `row` on, which are zero outside the columns [begin, end).
  struct Span {
    int row, begin, end;
  };

  const int rows_, columns_;
  std::vector<T> transposed_;
  std::vector<int> begins_, ends_;  // each row is zero outside these columns
  std::vector<Span> spans_;
  std::vector<T> packed_;  // the columns of each span
};

}  // namespace

template <class T>
void regrid(int64_t grids, const std::vector<Matrix<T>>& matrices, const T* u, const T* addend, T* out) {
  const int axes = matrices.size();
  const std::vector<Banded<T>> banded(matrices.begin(), matrices.end());
  int64_t before = 1, after = 1, most = 1;
  for (const Matrix<T>& m : matrices) before *= m.columns, after *= m.rows, most *= std::max(m.rows, m.columns);
  const bool shrinks = after < before && !addend;  // which only the first axis can add
  parallel(grids, [&](Tasks& tasks) {
    const std::array<Scratch<T>, 2> between{Scratch<T>(most, Uncleared{}), Scratch<T>(most, Uncleared{})};
    int64_t next;
    for (bool more = tasks.take(next); more;) {
      const int64_t grid = next;
      if (!(more = tasks.take(next))) next = grid;  // early, to prefetch it
      const T* from = u + grid * before;
      const Stretches<T> upcoming =
          shrinks ? Stretches<T>{u + next * before, u + next * before + before / 2, before / 2}
                  : Stretches<T>{out + grid * after, (addend ? addend : out) + grid * after, after};
      for (int step = 0; step < axes; ++step) {
        const int axis = shrinks ? step : axes - 1 - step;
        int64_t outer = 1, inner = 1;
        for (int i = 0; i < axis; ++i) outer *= shrinks ? matrices[i].rows : matrices[i].columns;
        for (int i = axis + 1; i < axes; ++i) inner *= shrinks ? matrices[i].columns : matrices[i].rows;
        const bool last = step + 1 == axes;
        T* to = last ? out + grid * after : between[step % 2].data();
        banded[axis].apply(from, outer, inner, last && addend ? addend + grid * after : nullptr, to, upcoming);
        from = to;
      }
    }
  });
}

template void regrid(int64_t, const std::vector<Matrix<float>>&, const float*, const float*, float*);
template void regrid(int64_t, const std::vector<Matrix<double>>&, const double*, const double*, double*);

}  // namespace pdegcnn::cpu
