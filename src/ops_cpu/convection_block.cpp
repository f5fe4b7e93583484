// A block whose PDE is convection alone. Convecting again costs less than a trip to memory, so its result is never
// stored: every pass computes a band of it in cache, and mixes the channels there.
//
// A band is some rows of a plane, or a few small planes, of every channel of one image. A task is a few bands.
#include <numeric>

#include "shift.h"
#include "staging.h"

namespace pdegcnn::cpu {
namespace {

constexpr int kBandPoints = 1024, kFewestRows = 4;  // a band of 32 channels then fills a quarter of a 512 KiB cache
constexpr int64_t kFewestTasks = 16, kMostBandsPerTask = 8;
constexpr int64_t kGroupBytes = 1 << 20;  // of the images whose gradients stay in cache between the mix and the shift

struct Band : Run {
  int first_plane, planes;
  Rect rect;
};

// Bands are numbered as [image, rows, planes], since neighbouring planes read the same rows.
class Bands {
 public:
  explicit Bands(const Volume& volume)
      : volume_(volume),
        rows_(image_of(volume), std::max(kFewestRows, kBandPoints / volume.width), volume.width),
        planes_(volume.orientations * volume.depth),
        groups_(ceil_div<int64_t>(planes_, std::max<int64_t>(1, kBandPoints / volume.plane()))),
        count_(volume.batch * rows_.count() * groups_),
        per_task_(std::clamp<int64_t>(count_ / kFewestTasks, 1, kMostBandsPerTask)) {}

  int64_t tasks() const { return ceil_div(count_, per_task_); }
  int longest() const { return ceil_div(planes_, groups_) * rows_.rows() * volume_.width; }

  // Calls body(band, the next band) for each of the task's bands.
  template <class Body>
  void visit(int64_t task, Body&& body) const {
    for (int64_t index = task * per_task_; index < std::min((task + 1) * per_task_, count_); ++index)
      body(at(index), at(std::min(index + 1, count_ - 1)));
  }

 private:
  Band at(int64_t index) const {
    const int64_t group = index % groups_, first = group * planes_ / groups_;
    const int planes = (group + 1) * planes_ / groups_ - first;
    const Rect rect = rows_[index / groups_ % rows_.count()];
    const int64_t start = first * volume_.plane() + int64_t{rect.y} * rect.columns;
    return {{index / groups_ / rows_.count(), start, planes * rect.rows * rect.columns}, int(first), planes, rect};
  }

  const Volume volume_;
  const Tiling rows_;
  const int planes_, groups_;
  const int64_t count_, per_task_;
};

// The convection of the features u, a band at a time.
template <class T>
class Convection {
 public:
  Convection(const Evolution<T>& pde, const T* u) : volume(pde.volume), shifter_(pde.shift, volume), u_(u) {}

  // Writes each channel of the band to its row from `first` on, and calls then(channel) while that is in the
  // first-level cache. It prefetches a channel ahead.
  template <class Then>
  void stage(const Band& band, const Band& next, Staging<T>& staging, int first, Then&& then) const {
    for (int c = 0; c < volume.channels; ++c) {
      const bool last = c + 1 == volume.channels;
      apply(c, band, staging.row(first + c), last ? 0 : c + 1, last ? next : band);
      then(c);
    }
  }

  // Products are summed about these, so that a large mean cancels no digits.
  std::vector<T> rough_means() const {
    constexpr int kSamples = 3;  // rows
    std::vector<T> means(volume.channels), row(volume.width);
    for (int i = 1; i < 2 * kSamples; i += 2) {
      const auto pick = [&](int64_t count) { return int(i * count / (2 * kSamples)); };
      const Rect rect{pick(volume.height), 0, 1, volume.width};
      const Band band{{pick(volume.batch)}, pick(volume.orientations) * volume.depth + pick(volume.depth), 1, rect};
      for (int c = 0; c < volume.channels; ++c) {
        apply(c, band, row.data(), c, band);
        means[c] += std::accumulate(row.begin(), row.end(), 0.0) / (kSamples * volume.width);
      }
    }
    return means;
  }

  const Volume volume;

 private:
  void apply(int channel, const Band& band, T* to, int next_channel, const Band& next) const {
    const auto input = [&](const Band& of, int c) { return channel_of(u_, volume, of.image * volume.channels + c); };
    const Planes<const T> from = input(band, channel), upcoming = input(next, next_channel);
    Plane plane = plane_of(band), ahead = plane_of(next);
    for (int i = 0; i < band.planes; ++i, to += band.rect.rows * band.rect.columns) {
      shifter_.forward(channel, plane, from, band.rect, {to, volume.width, 0},
                       shifter_.corner(next_channel, ahead, 0, upcoming, next.rect),
                       shifter_.corner(next_channel, ahead, 1, upcoming, next.rect));
      plane = after(plane);
      if (i + 1 < next.planes) ahead = after(ahead);
    }
  }

  Plane plane_of(const Band& band) const { return {band.first_plane / volume.depth, band.first_plane % volume.depth}; }
  Plane after(Plane plane) const {
    return plane.z + 1 < volume.depth ? Plane{plane.o, plane.z + 1} : Plane{plane.o + 1, 0};
  }

  const Shifter<T> shifter_;
  const T* u_;
};

// `channel_products`, with the convection on the right.
template <class T>
Products products_with(const Channels<T>& left, const Convection<T>& convection, const T* centre) {
  const bool symmetric = left.count == 0;
  const int channels = convection.volume.channels;
  const int rows = symmetric ? channels : left.count, first = symmetric ? 0 : channels;
  const Bands bands(convection.volume);
  ProductParts<T> parts(bands.tasks(), rows, channels);
  parallel(bands.tasks(), [&](Tasks& tasks) {
    Staging<T> staging(channels + left.count, bands.longest());
    for (int64_t task; tasks.take(task);) {
      task = bands.tasks() - 1 - task;  // begin with what was written last, and end with what is read next
      bands.visit(task, [&](const Band& band, const Band& next) {
        convection.stage(band, next, staging, 0, [&](int c) {
          const T sum = staging.copy(c, staging.row(c), band.length, centre[c]);
          if (symmetric) parts.sums(task)[c] += sum;
        });
        staging.copy_channels(first, left, band, nullptr, parts.sums(task));
        staging.expect(left, next);
        staging.add_products(first, rows, channels, band.length, parts.products(task));
      });
    }
  });
  return parts.total(symmetric);
}

// `channel_affine`, with the convection second.
template <class T>
void affine_with(const Channels<T>& first, const Convection<T>& convection, const Affine<T>& affine, int outputs,
                 const T* skip, T* out) {
  const Bands bands(convection.volume);
  const int64_t points = convection.volume.channel();
  parallel(bands.tasks(), [&](Tasks& tasks) {
    Staging<T> staging(first.count + convection.volume.channels, bands.longest());
    for (int64_t task; tasks.take(task);) {
      bands.visit(task, [&](const Band& band, const Band& next) {
        staging.copy_channels(0, first, band);
        staging.expect(first, next);
        convection.stage(band, next, staging, first.count, [](int) {});
        const int64_t at = band.image * outputs * points + band.start;
        staging.apply(affine, Runs<const T>{skip, points}.from(at), {out + at, points}, band.length);
      });
    }
  });
}

}  // namespace

template <class T>
void convection_block(const Block<T>& block, const T* u, T* out) {
  const Affine<T> affine(block.weight, block.bias, block.pde.volume.channels, block.outputs, block.relu);
  affine_with<T>({}, {block.pde, u}, affine, block.outputs, block.skip ? u : nullptr, out);
}

template <class T>
void train_convection_block(const Evolution<T>& pde, const Normalization<T>& norm, const T* bias, double eps,
                            Result<T> out, T* moments) {
  const Convection<T> convection(pde, norm.u.data);
  const std::vector<T> rough = convection.rough_means();
  const Map<T> map = normalizing_map(norm, rough, products_with({}, convection, rough.data()), bias, eps, moments);
  const Affine<T> affine(map.weight.data(), map.bias.data(), norm.u.count, norm.channels, out.relu);
  affine_with({}, convection, affine, norm.channels, out.skip, out.data);
}

template <class T>
void convection_block_backward(const Evolution<T>& pde, const Normalization<T>& norm, Channels<T> grad, bool skip,
                               T* grad_u, T* grad_shift, NormGradients<T> gradients) {
  const Volume& volume = pde.volume;
  const T* u = norm.u.data;
  if (grad.gate && skip) grad.gated = grad_u;  // the skip's gradient, to which the shift's is added
  const std::vector<T> centre(norm.statistics.centre, norm.statistics.centre + volume.channels);
  const Map<T> map = gradient_map(norm, centre, products_with(grad, {pde, u}, centre.data()), gradients);
  const Affine<T> affine(map.weight.data(), map.bias.data(), grad.count + volume.channels, volume.channels, false);

  const int64_t image_size = volume.channels * volume.channel(), table_size = volume.channels * volume.orientations * 8;
  const int64_t images = std::clamp<int64_t>(kGroupBytes / (image_size * sizeof(T)), 1, volume.batch);
  const int64_t groups = ceil_div(volume.batch, images);
  const Scratch<T> grad_convected(images * image_size, Uncleared{});
  std::vector<T> parts(groups * table_size);
  for (int64_t group = 0; group < groups; ++group) {
    const int64_t first = group * images, at = first * image_size;
    Evolution<T> some = pde;
    Channels<T> upstream = grad.once_gated();
    some.volume.batch = upstream.batch = std::min(images, volume.batch - first);
    upstream.data += grad.position(first, 0);
    if (upstream.gate) upstream.gate += grad.position(first, 0);
    affine_with<T>(upstream, {some, u + at}, affine, volume.channels, nullptr, grad_convected.data());
    const T* addend = skip ? upstream.data : nullptr;
    evolve_backward<T>(some, grad_convected.data(), u + at, {}, addend, grad_u + at, {&parts[group * table_size]});
  }
  sum_parts(parts.data(), groups, table_size, grad_shift);
}

#define PDEGCNN_INSTANTIATE(T)                                                                                         \
  template void convection_block(const Block<T>&, const T*, T*);                                                       \
  template void train_convection_block(const Evolution<T>&, const Normalization<T>&, const T*, double, Result<T>, T*); \
  template void convection_block_backward(const Evolution<T>&, const Normalization<T>&, Channels<T>, bool, T*, T*,     \
                                          NormGradients<T>);
PDEGCNN_INSTANTIATE(float)
PDEGCNN_INSTANTIATE(double)

}  // namespace pdegcnn::cpu
