// im2col: the windows of an ordinary convolution, for training.
//
//   x    [n][height][width][inputs]
//   out  [n][out_height][out_width][size * size * inputs]
#include "binding.h"
#include "kernels/float32/im2col.h"

namespace hyperseg::binding {

ffi::Error unfold(ffi::ThreadPool pool, Floats x, Result out, int64_t size, int64_t stride,
                  int64_t before) {
  const ImageBatch images = images_in(x);
  const Index height = shape<4>(*out)[1], width = shape<4>(*out)[2];
  const Index depth = size * size * images.channels;
  REQUIRE(images.valid() && positive(size, stride, height, width) && before >= 0);
  REQUIRE(has_shape(*out, images.count, height, width, depth));

  float* result = writable(out);
  XlaExecutor(pool).parallel_for_rows(images.count * height, [&](Index row) {
    im2col_row(images[row / height], {size, stride, before}, row % height, width,
               result + row * width * depth);
  });
  return ffi::Error::Success();
}

EXPORT_KERNEL(unfold, "size", "stride", "before");

}  // namespace hyperseg::binding
