// An ordinary convolution with bias and activation.
//
//   x       [n][height][width][inputs]
//   kernel  [size][size][inputs][outputs]
//   bias    [outputs]
//   out     [n][out_height][out_width][outputs]
//
// With a 1x1 kernel it is one matrix product. Otherwise the windows of a few pixels at a time are
// copied side by side, which suits a kernel as small as the stem's.
#include "parallel_product.h"
#include "image.h"

namespace hyperseg {

// Writes the window of output pixel (y, x), and may overwrite the vector after it.
ALWAYS_INLINE void copy_window(const Image& image, const Window& window, Index y, Index x, float* out) {
  const Index top = y * window.stride - window.before, left = x * window.stride - window.before;
  const Index run = window.size * image.channels;
  const bool inside = left >= 0 && left + window.size <= image.width;
  for (Index row = top; row < top + window.size; ++row, out += run) {
    const bool present = row >= 0 && row < image.height;
    if (inside && present) {
      copy_padded(image.at(row, left), run, out);
      continue;
    }
    std::fill_n(out, run, 0.0f);
    for (Index i = 0; present && i < window.size; ++i) {
      if (left + i < 0 || left + i >= image.width) continue;
      std::copy_n(image.at(row, left + i), image.channels, out + i * image.channels);
    }
  }
}

ffi::Error conv(ffi::ThreadPool pool, Floats x, Floats kernel, Floats bias, Result out,
                int64_t stride, int64_t before, int64_t activation) {
  const Images images(x);
  const Index n = images.count, size = shape<4>(kernel)[0];
  const Index height = shape<4>(*out)[1], width = shape<4>(*out)[2], outputs = shape<4>(*out)[3];
  REQUIRE(images.valid() && positive(size, stride, height, width, outputs) && before >= 0);
  REQUIRE(has_shape(kernel, size, size, images.channels, outputs) && has_shape(bias, outputs));
  REQUIRE(has_shape(*out, n, height, width, outputs) && is_activation(activation));

  const Workers workers(pool);
  const Index depth = size * size * images.channels;
  const Matrix weights{kernel.typed_data(), outputs};
  const Output output{writable(out), outputs, bias.typed_data(), Activation{activation}};
  if (size == 1 && stride == 1 && before == 0 && height == images.height && width == images.width) {
    multiply_all(workers, {1, n * height * width, depth, outputs, kBfloat16},
                 [&](Index) { return Product{{x.typed_data(), depth}, weights, output}; });
    return ffi::Error::Success();
  }

  const Scratch storage(Packed::size(depth, outputs));
  const Packed packed = pack(weights, depth, outputs, storage);
  const Index bands = workers.parts(n, height);
  workers.run(n * bands, [&](Index task) {
    const Image image = images[task / bands];
    const Range rows = part(height, bands, task % bands);
    const Scratch windows(kBlockRows * depth + kLanes);
    for (Index y = rows.begin; y < rows.end; ++y) {
      for (Index first = 0; first < width; first += kBlockRows) {
        const Index count = std::min(kBlockRows, width - first);
        for (Index i = 0; i < count; ++i) {
          copy_window(image, {size, stride, before}, y, first + i, windows + i * depth);
        }
        const Index pixel = (task / bands * height + y) * width + first;
        multiply({windows, depth}, count, packed, output.from(pixel, 0));
      }
    }
  });
  return ffi::Error::Success();
}

// The windows alone, [n][out_height][out_width][size * size * inputs], for training.
ffi::Error unfold(ffi::ThreadPool pool, Floats x, Result out, int64_t size, int64_t stride, int64_t before) {
  const Images images(x);
  const Index height = shape<4>(*out)[1], width = shape<4>(*out)[2], depth = size * size * images.channels;
  REQUIRE(images.valid() && positive(size, stride, height, width) && before >= 0);
  REQUIRE(has_shape(*out, images.count, height, width, depth));

  float* result = writable(out);
  Workers(pool).run_rows(images.count * height, [&](Index row) {
    const Scratch windows(width * depth + kLanes);
    for (Index i = 0; i < width; ++i) {
      copy_window(images[row / height], {size, stride, before}, row % height, i, windows + i * depth);
    }
    std::copy_n(windows + 0, width * depth, result + row * width * depth);
  });
  return ffi::Error::Success();
}

EXPORT_KERNEL(unfold, .Arg<Floats>().Ret<Floats>()
                      .Attr<int64_t>("size").Attr<int64_t>("stride").Attr<int64_t>("before"));
EXPORT_KERNEL(conv, .Arg<Floats>().Arg<Floats>().Arg<Floats>().Ret<Floats>()
                    .Attr<int64_t>("stride").Attr<int64_t>("before").Attr<int64_t>("activation"));

}  // namespace hyperseg
