// Depthwise convolution and its gradients, for training.
//
//   x       [n][height][width][channels]
//   kernel  [1 or n][size][size][channels]: shared, or one for each image (or patch)
//   y, dy   [n][out_height][out_width][channels]
//
// The gradient for x is this same convolution of dy, with the kernel flipped and dy dilated by
// `spread`: `spread - 1` zeros stand between its pixels.
#include "binding.h"
#include "kernels/float32/gemm.h"
#include "kernels/float32/line_buffer.h"

namespace hyperseg::binding {

inline void copy_dilated(const Image& image, Range channels, Index spread, Index y, Range columns,
                         float* out) {
  const Index chunk = padded(channels.size());
  std::fill_n(out, columns.size() * chunk, 0.0f);
  if (y % spread) return;
  for (Index x = ceil_div(columns.begin, spread); x * spread < columns.end; ++x) {
    copy_padded(image.at(y / spread, x) + channels.begin, channels.size(),
                out + (x * spread - columns.begin) * chunk);
  }
}

ffi::Error depthwise(ffi::ThreadPool pool, Floats x, Floats kernel, Result y, int64_t stride,
                     int64_t before, int64_t spread) {
  const ImageBatch images = images_in(x);
  const Index n = images.count, all = images.channels;
  const Index kernels = shape<4>(kernel)[0], size = shape<4>(kernel)[1];
  const Index height = shape<4>(*y)[1], width = shape<4>(*y)[2];
  REQUIRE(images.valid() && positive(height, width, spread) && has_depthwise_kernel(size, stride));
  REQUIRE(has_shape(kernel, kernels, size, size, all) && (kernels == 1 || kernels == n));
  REQUIRE(has_shape(*y, n, height, width, all) && before >= 0);

  const XlaExecutor executor(pool);
  const Index chunks = panel_count(all), strips = strip_count(width);
  const Index bands = executor.split_count(n * chunks * strips, height / 8);
  float* out = writable(y);
  executor.parallel_for(n * bands * strips * chunks, [&](Index task) {
    const Range channels = panel_columns(all, task % chunks);
    const Range strip = partition(width, strips, task / chunks % strips, 8);
    const Range band = partition(height, bands, task / chunks / strips % bands);
    const Index i = task / chunks / strips / bands;
    const Image image = images[i];
    const Scratch taps(size * size * padded(channels.size()));
    pack_depthwise_weights(kernel.typed_data() + i % kernels * size * size * all, size, all,
                           channels, taps);
    LineBuffer ring({size, stride, before}, (image.height - 1) * spread + 1,
                    (image.width - 1) * spread + 1, strip, channels.size());
    const auto dilated_row = [&](Index row, Range columns, float* to) {
      copy_dilated(image, channels, spread, row, columns, to);
    };
    for (Index row = band.begin; row < band.end; ++row) {
      depthwise_row(
          spread == 1 ? ring.advance(row, image, channels) : ring.advance(row, dilated_row),
          {size, stride, channels.size(), taps}, strip.size(),
          out + ((i * height + row) * width + strip.begin) * all + channels.begin, all);
    }
  });
  return ffi::Error::Success();
}

// Adds one row's share to `taps`, which is laid out as `DepthwiseParams::taps`.
template <int kSize, int kStride>
void correlate_row(const DepthwiseRows& in, const float* dy, Index dy_stride, Index width,
                   Index channels, float* taps) {
  for (Index c = 0; c < channels; c += kLanes) {
    Vec sum[kSize * kSize] = {};
    for (Index x = 0; x < width; ++x) {
      prefetch(dy + x * dy_stride + c, width * dy_stride);
      const Vec gradient = load(dy + x * dy_stride + c, active_lanes(channels - c));
      UNROLL for (int tap = 0; tap < kSize * kSize; ++tap) {
        sum[tap] +=
            gradient * load(in.row[tap / kSize] + (x * kStride + tap % kSize) * in.chunk + c);
      }
    }
    UNROLL for (int tap = 0; tap < kSize * kSize; ++tap) {
      float* total = taps + tap * in.chunk + c;
      store(total, load(total) + sum[tap]);
    }
  }
}

// The gradient for the kernel, separately for each image: [n][size][size][channels].
ffi::Error depthwise_kernel_gradient(ffi::ThreadPool pool, Floats x, Floats dy, Result gradient,
                                     int64_t stride, int64_t before) {
  const ImageBatch images = images_in(x), gradients = images_in(dy);
  const Index n = images.count, all = images.channels, size = shape<4>(*gradient)[1];
  REQUIRE(images.valid() && gradients.valid() && has_depthwise_kernel(size, stride) && before >= 0);
  REQUIRE(gradients.count == n && gradients.channels == all);
  REQUIRE(has_shape(*gradient, n, size, size, all));

  const Index chunks = panel_count(all), strips = strip_count(gradients.width);
  XlaExecutor(pool).parallel_for(n * chunks, [&](Index task) {
    const Index i = task / chunks;
    const Range channels = panel_columns(all, task % chunks);
    const Index chunk = padded(channels.size());
    const Scratch taps(size * size * chunk);
    std::fill_n(taps + 0, size * size * chunk, 0.0f);
    for (Index s = 0; s < strips; ++s) {
      const Range strip = partition(gradients.width, strips, s, 8);
      LineBuffer ring({size, stride, before}, images.height, images.width, strip, channels.size());
      for (Index row = 0; row < gradients.height; ++row) {
        const DepthwiseRows in = ring.advance(row, images[i], channels);
        dispatch_depthwise(size, stride, [&](auto fixed_size, auto fixed_stride) {
          correlate_row<decltype(fixed_size)::value, decltype(fixed_stride)::value>(
              in, gradients[i].at(row, strip.begin) + channels.begin, all, strip.size(),
              channels.size(), taps);
        });
      }
    }
    for (Index tap = 0; tap < size * size; ++tap) {
      std::copy_n(taps + tap * chunk, channels.size(),
                  gradient->typed_data() + (i * size * size + tap) * all + channels.begin);
    }
  });
  return ffi::Error::Success();
}

EXPORT_KERNEL(depthwise, "stride", "before", "spread");
EXPORT_KERNEL(depthwise_kernel_gradient, "stride", "before");

}  // namespace hyperseg::binding
