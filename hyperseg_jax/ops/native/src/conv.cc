// An ordinary convolution with bias and activation.
//
//   x       [n][height][width][inputs]
//   kernel  [size][size][inputs][outputs]
//   bias    [outputs]
//   out     [n][out_height][out_width][outputs]
#include "parallel_product.h"
#include "windows.h"

namespace hyperseg {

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
    for (Index y = rows.begin; y < rows.end; ++y) {
      convolve_row(image, {size, stride, before}, y, {0, width}, packed,
                   output.from((task / bands * height + y) * width, 0));
    }
  });
  return ffi::Error::Success();
}

// The windows alone, [n][out_height][out_width][size * size * inputs], for training.
ffi::Error unfold(ffi::ThreadPool pool, Floats x, Result out, int64_t size, int64_t stride,
                  int64_t before) {
  const Images images(x);
  const Index height = shape<4>(*out)[1], width = shape<4>(*out)[2],
              depth = size * size * images.channels;
  REQUIRE(images.valid() && positive(size, stride, height, width) && before >= 0);
  REQUIRE(has_shape(*out, images.count, height, width, depth));

  float* result = writable(out);
  Workers(pool).run_rows(images.count * height, [&](Index row) {
    const Scratch windows(width * depth + kLanes);
    for (Index i = 0; i < width; ++i) {
      copy_window(images[row / height], {size, stride, before}, row % height, i,
                  windows + i * depth);
    }
    std::copy_n(windows + 0, width * depth, result + row * width * depth);
  });
  return ffi::Error::Success();
}

EXPORT_KERNEL(unfold, "size", "stride", "before");
EXPORT_KERNEL(conv, "stride", "before", "activation");

}  // namespace hyperseg
