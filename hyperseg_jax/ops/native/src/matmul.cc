// Batched matrix product, for point-wise convolutions and their gradients in training.
//
//   a    [batch][rows][depth], or [batch][depth][rows] with `transpose_a`
//   b    [batch][depth][cols], or [batch][cols][depth] with `transpose_b`
//   out  [batch][rows][cols]
#include "parallel_product.h"

namespace hyperseg {

ffi::Error matmul(ffi::ThreadPool pool, Floats a, Floats b, Result out, bool transpose_a,
                  bool transpose_b) {
  const auto sizes = shape<3>(*out);
  const Index batch = sizes[0], rows = sizes[1], cols = sizes[2];
  const Index depth = shape<3>(a)[transpose_a ? 1 : 2];
  REQUIRE(positive(batch, rows, depth, cols));
  REQUIRE(transpose_a ? has_shape(a, batch, depth, rows) : has_shape(a, batch, rows, depth));
  REQUIRE(transpose_b ? has_shape(b, batch, cols, depth) : has_shape(b, batch, depth, cols));

  float* result = writable(out);
  multiply_all(Workers(pool), {batch, rows, depth, cols}, [&](Index i) {
    const float *left = a.typed_data() + i * rows * depth, *right = b.typed_data() + i * depth * cols;
    return Product{transpose_a ? Matrix{left, 1, rows} : Matrix{left, depth},
                   transpose_b ? Matrix{right, 1, depth} : Matrix{right, cols},
                   Output{result + i * rows * cols, cols}};
  });
  return ffi::Error::Success();
}

EXPORT_KERNEL(matmul, .Arg<Floats>().Arg<Floats>().Ret<Floats>()
                      .Attr<bool>("transpose_a").Attr<bool>("transpose_b"));

}  // namespace hyperseg
