// Convection of one channel: the same eight weights over a whole plane.
//
// Loop order is orientation, depth, column of vectors, row. Each row of the source is loaded once, and serves the two
// results next to it. Nothing is padded: a column at the edge masks its loads, and a row outside is a row of zeros.
#pragma once

#include <vector>

#include "planes.h"

namespace pdegcnn::cpu {

template <class T>
class Shifter {
 public:
  Shifter(const Shift<T>& shift, const Volume& volume) : shift_(shift), volume_(volume) {
    for (int64_t entry = 0; shift.weights && entry < volume.channels * volume.orientations; ++entry) {
      const Plane plane{int(entry % volume.orientations), 0};
      const auto read = [&](int a) { return shift.step(volume, entry / volume.orientations, plane, a); };
      reads_.push_back({{read(0), read(1), read(2)},
                        clamp_offset(shift.offsets[2 * entry], volume.height),
                        clamp_offset(shift.offsets[2 * entry + 1], volume.width)});
    }
  }

  // Writes `rect` of the shifted channel to `out`. Each plane prefetches what the next reads besides, and where that
  // goes.
  void forward(int64_t channel, Planes<const T> u, const Rect& rect, Planes<T> out) const {
    const int first = shift_.step(volume_, channel, {0, 0}, 0, -1).o;  // so that u is read in the order of memory
    for (int number = 0; number < volume_.orientations * volume_.depth; ++number) {
      const Plane plane{(first + number / volume_.depth) % volume_.orientations, number % volume_.depth};
      const Planes<T> to = out.deeper(plane.z).from(plane.o);
      forward(channel, plane, u, rect, to, corner(channel, plane, 2, u, rect),
              to.origin + (volume_.depth > 1 ? out.slice : out.stride));
    }
  }

  // The same for one plane. It prefetches two rectangles of its size: one with the pitch of u, and one with that of
  // `out`.
  void forward(int64_t channel, Plane plane, Planes<const T> u, const Rect& rect, Planes<T> out, const T* like_u,
               const T* like_out) const {
    const int64_t entry = channel * volume_.orientations + plane.o;
    const Source sources[] = {read(entry, plane.z, 0, u, rect), read(entry, plane.z, 1, u, rect)};
    V weights[8];
    for (int k = 0; k < 8; ++k) weights[k] = broadcast<V>(shift_.weights[8 * entry + k]);
    const int rows = rect.rows, columns = rect.columns;
    PDEGCNN_FOR_BLOCKS (column, std::max(columns, kLanes<T>), kLanes<T>) {
      if (sources[0].has(column) && columns >= kLanes<T>) {
        interpolate<false>(sources, column, weights, rows, columns, out, like_u, like_out);
      } else {
        interpolate<true>(sources, column, weights, rows, columns, out, like_u, like_out);
      }
    }
  }

  // The address, for prefetching, at which `rect` of a plane begins to read the a-th of its source planes.
  const T* corner(int64_t channel, Plane plane, int a, Planes<const T> u, const Rect& rect) const {
    const Source from = read(channel * volume_.orientations + plane.o, plane.z, a, u, rect);
    return from.origin + (from.y * from.pitch + from.x);
  }

  // Writes the channel's gradient, plus `addend` if there is one, to `grad_u`. Adds to `grad_weights` [orientations,
  // 8].
  //
  // A plane was read by two of the output. One set of loads from their gradients serves both results.
  void backward(int64_t channel, Planes<const T> grad, const T* u, const T* addend, T* grad_u, T* grad_weights) const {
    for (int plane = 0; plane < volume_.orientations * volume_.depth; ++plane) {
      Source sources[2];
      Plane outputs[2];
      Vec<T> weights[8], totals[8] = {};
      for (int a = 0; a < 2; ++a) {
        outputs[a] = shift_.step(volume_, channel, {plane / volume_.depth, plane % volume_.depth}, a, -1);
        const int64_t entry = channel * volume_.orientations + outputs[a].o;
        sources[a] = source(grad, outputs[a], -reads_[entry].dy - 1, -reads_[entry].dx - 1);
        for (int k = 4 * a; k < 4 * a + 4; ++k) weights[k] = broadcast<Vec<T>>(shift_.weights[8 * entry + (k ^ 3)]);
      }
      const int width = volume_.width;
      for (int x = 0; x < width; x += kLanes<T>) {
        const int start = std::max(0, std::min(x, width - kLanes<T>));  // the last vector is moved back to fit
        const int64_t at = plane * volume_.plane() + start;
        const bool inside = sources[0].has(x) && sources[1].has(x) && x + kLanes<T> <= width;
        (this->*(inside ? &Shifter::transpose<false> : &Shifter::transpose<true>))(
            sources, start, x - start, weights, u + at, addend ? addend + at : nullptr, grad_u + at, totals);
      }
      for (int k = 0; k < 8; ++k) grad_weights[8 * outputs[k / 4].o + (k ^ 3)] += sum_lanes(totals[k]);
    }
  }

 private:
  using V = Vec<T>;

  // A plane of rows × columns, which the result's first point reads at (y, x).
  struct Source {
    const T* origin;
    ptrdiff_t pitch;
    int rows, columns, y, x;

    bool has(int column) const { return x + column >= 0 && x + column + kLanes<T> < columns; }
  };

  // Walks down a column of a source.
  template <bool Edge>
  class Column {
   public:
    PDEGCNN_INLINE Column(const Source& source, int x)
        : row_(source.origin + (source.y * source.pitch + source.x + x)),
          pitch_(source.pitch),
          y_(source.y),
          rows_(source.rows),
          masks_{lanes_within<T>(source.x + x, source.columns), lanes_within<T>(source.x + x + 1, source.columns)} {}

    // The row's vector, and that one point to the right.
    PDEGCNN_INLINE std::pair<V, V> next() {
      const T* from = y_++ < rows_ ? row_ : kZeros;
      row_ += pitch_;
      if constexpr (Edge) return {load_where(from, masks_[0]), load_where(from + 1, masks_[1])};
      return {held(load<V>(from)), held(load<V>(from + 1))};
    }

   private:
    alignas(64) static constexpr T kZeros[kLanes<T> + 1] = {};
    const T* row_;
    ptrdiff_t pitch_;
    unsigned y_, rows_;  // a row above the first is a large number
    Mask<T> masks_[2];
  };

  // What the column at x prefetches of a later rectangle. Memory is fastest in order, so of rows without gaps that is
  // a stretch and not a column.
  class Share {
   public:
    PDEGCNN_INLINE Share(const T* corner, ptrdiff_t pitch, ptrdiff_t rows, int columns, int x)
        : first_(corner + (pitch == columns ? x * rows : x)), step_(pitch == columns ? kLanes<T> : pitch) {}

    PDEGCNN_INLINE void prefetch(ptrdiff_t row) const { cpu::prefetch(first_, row * step_); }

   private:
    const T* first_;
    ptrdiff_t step_;
  };

  // What an orientation of a channel reads at a depth of 0. The third plane is the one that the next reads besides.
  struct Reads {
    Plane planes[3];
    int dy, dx;
  };

  Source read(int64_t entry, int z, int a, Planes<const T> u, const Rect& rect) const {
    const Reads& reads = reads_[entry];
    return source(u, {reads.planes[a].o, reads.planes[a].z + z}, rect.y + reads.dy, rect.x + reads.dx);
  }

  Source source(Planes<const T> u, Plane plane, int y, int x) const {
    const bool exists = volume_.has(plane);
    return {u.deeper(exists ? plane.z : 0).at(plane.o), u.pitch, exists ? volume_.height : 0, volume_.width, y, x};
  }

  template <bool Edge>
  static PDEGCNN_INLINE void interpolate(const Source* sources, int x, const V (&w)[8], int rows, int columns,
                                         Planes<T> out, const T* like_u, const T* like_out) {
    Column<Edge> first(sources[0], x), second(sources[1], x);
    const auto [a, b] = first.next();
    const auto [c, d] = second.next();
    V above[] = {w[0] * a + w[1] * b, w[4] * c + w[5] * d};  // apart, so that fewer multiply-adds wait for each other
    T* to = out.at(0, 0, x);
    const Share reads(like_u, sources[0].pitch, rows + 1, columns, x),
        writes(like_out, out.pitch, rows + 1, columns, x);
    for (int y = 0; y < rows; ++y, to += out.pitch) {
      reads.prefetch(y), writes.prefetch(y);
      const auto [a, b] = first.next();
      V sum = above[0] + w[2] * a + w[3] * b;
      above[0] = w[0] * a + w[1] * b;
      const auto [c, d] = second.next();
      sum += above[1] + w[6] * c + w[7] * d;
      above[1] = w[4] * c + w[5] * d;
      Edge&& columns < kLanes<T> ? store_front(to, sum, columns) : store(to, sum);
    }
  }

  // The first `seen` lanes were in the column before, and do not count again.
  template <bool Edge>
  void transpose(const Source* sources, int x, int seen, const V* w, const T* u, const T* addend, T* grad_u,
                 V* totals) const {
    const ptrdiff_t width = volume_.width, ahead = volume_.plane();
    const Mask<T> inside = lanes_within<T>(0, width), unseen = lanes_within<T>(-seen, width - seen);
    Column<Edge> first(sources[0], x), second(sources[1], x);
    V sums[8], value = {}, above = {};
    for (int k = 0; k < 8; ++k) sums[k] = totals[k];

    // A row of the gradient completes one row of the result, and begins the next.
    const auto visit = [&](ptrdiff_t at, auto completes, auto begins) __attribute__((always_inline)) {
      const V earlier = value;
      V sum = above;
      if constexpr (begins) {
        value = Edge ? load_where(u + at, unseen) : load<V>(u + at);
        above = !addend ? V{} : Edge ? load_where(addend + at, inside) : load<V>(addend + at);
      }
      const auto add = [&](int k, V g) __attribute__((always_inline)) {
        if constexpr (completes) sum += w[k + 2] * g, sums[k + 2] += earlier * g;
        if constexpr (begins) above += w[k] * g, sums[k] += value * g;
      };
      const auto [a, b] = first.next();
      add(0, a), add(1, b);
      const auto [c, d] = second.next();
      add(4, c), add(5, d);
      if constexpr (completes && Edge)  // the addend may be `grad_u` itself, in which those lanes are finished
        if (seen) sum = unseen ? sum : load<V>(grad_u + at - width);
      if constexpr (completes)
        Edge&& width < kLanes<T> ? store_front(grad_u + at - width, sum, width) : store(grad_u + at - width, sum);
    };
    visit(0, std::false_type{}, std::true_type{});
    const auto share = [&](const T* features) { return Share(features - x + ahead, width, volume_.height, width, x); };
    const Share values = share(u), writes = share(grad_u), added = share(addend ? addend : u);
    const Share reads(sources[0].origin + 2 * ahead, width, volume_.height, width, x);
    for (ptrdiff_t at = width, y = 0; at < ahead; at += width, ++y) {
      reads.prefetch(y), values.prefetch(y), writes.prefetch(y);
      if (addend) added.prefetch(y);
      visit(at, std::true_type{}, std::true_type{});
    }
    visit(ahead, std::true_type{}, std::false_type{});
    for (int k = 0; k < 8; ++k) totals[k] = sums[k];
  }

  const Shift<T> shift_;
  const Volume volume_;
  std::vector<Reads> reads_;
};

}  // namespace pdegcnn::cpu
