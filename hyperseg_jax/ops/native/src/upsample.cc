// Bilinear upsampling by two and its gradient, for training.
//
//   x, dx  [n][height][width][channels]
//   y, dy  [n][2 * height][2 * width][channels]
#include "binding.h"
#include "kernels/float32/upsample2x.h"

namespace hyperseg::binding {

ffi::Error upsample(ffi::ThreadPool pool, Floats x, Result y) {
  const ImageBatch images = images_in(x);
  const Index height = 2 * images.height, width = 2 * images.width, channels = images.channels;
  REQUIRE(images.valid() && has_shape(*y, images.count, height, width, channels));

  float* result = writable(y);
  XlaExecutor(pool).parallel_for_rows(images.count * height, [&](Index row) {
    const Upsample2xRow upsampled(images[row / height], row % height);
    float* out = result + row * width * channels;
    for (Index i = 0; i < width; ++i, out += channels) {
      for (Index c = 0; c < channels; c += kLanes)
        store(out + c, upsampled.at(i, c), active_lanes(channels - c));
    }
  });
  return ffi::Error::Success();
}

// Along each axis, pixel i gathers from 2i - 1 to 2i + 2, clamped, with weights 1, 3, 3, 1
// quarters.
ffi::Error upsample_gradient(ffi::ThreadPool pool, Floats dy, Result dx) {
  const ImageBatch images = images_in(dy);
  const Index height = images.height / 2, width = images.width / 2, channels = images.channels;
  REQUIRE(images.valid() && (images.height | images.width) % 2 == 0);
  REQUIRE(has_shape(*dx, images.count, height, width, channels));

  const auto gather = [](const float* line, Index i, Index size, Index step, int n) INLINE_LAMBDA {
    const auto at = [&](Index j) INLINE_LAMBDA {
      return load(line + std::clamp<Index>(j, 0, size - 1) * step, n);
    };
    return 0.75f * (at(2 * i) + at(2 * i + 1)) + 0.25f * (at(2 * i - 1) + at(2 * i + 2));
  };
  float* result = writable(dx);
  XlaExecutor(pool).parallel_for_rows(images.count * height, [&](Index row) {
    const Index length = images.width * channels;
    const Scratch line(padded(length));
    for (Index i = 0; i < length; i += kLanes) {
      store(line + i, gather(images[row / height].data + i, row % height, images.height, length,
                             active_lanes(length - i)));
    }
    float* out = result + row * width * channels;
    for (Index i = 0; i < width; ++i, out += channels) {
      for (Index c = 0; c < channels; c += kLanes) {
        const int n = active_lanes(channels - c);
        store(out + c, gather(line + c, i, images.width, channels, n), n);
      }
    }
  });
  return ffi::Error::Success();
}

EXPORT_KERNEL(upsample);
EXPORT_KERNEL(upsample_gradient);

}  // namespace hyperseg::binding
