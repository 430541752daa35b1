// Batched GEMM, for pointwise convolutions and their gradients in training.
//
//   a    [batch][rows][depth], or [batch][depth][rows] with `transpose_a`
//   b    [batch][depth][cols], or [batch][cols][depth] with `transpose_b`
//   out  [batch][rows][cols]
//
// With `groups`, the last axis of each holds that many matrices side by side.
#include "binding.h"
#include "kernels/float32/parallel_gemm.h"

namespace hyperseg::binding {

ffi::Error matmul(ffi::ThreadPool pool, Floats a, Floats b, Result out, bool transpose_a,
                  bool transpose_b, int64_t groups) {
  REQUIRE(groups > 0);
  const auto sizes = shape<3>(*out);
  const Index batch = sizes[0], rows = sizes[1], cols = sizes[2] / groups;
  const Index depth = transpose_a ? shape<3>(a)[1] : shape<3>(a)[2] / groups;
  REQUIRE(positive(batch, rows, depth, cols) && has_shape(*out, batch, rows, groups * cols));
  REQUIRE(transpose_a ? has_shape(a, batch, depth, groups * rows)
                      : has_shape(a, batch, rows, groups * depth));
  REQUIRE(transpose_b ? has_shape(b, batch, cols, groups * depth)
                      : has_shape(b, batch, depth, groups * cols));

  float* result = writable(out);
  parallel_gemm(XlaExecutor(pool), {batch * groups, rows, depth, cols}, [&](Index i) {
    const auto offset = [&](Index height, Index width) {
      return (i / groups * height * groups + i % groups) * width;
    };
    const auto view = [&](const Floats& x, Index height, Index width, bool transposed) {
      return transposed ? Matrix{x.typed_data() + offset(width, height), 1, groups * height}
                        : Matrix{x.typed_data() + offset(height, width), groups * width};
    };
    return GemmArgs{view(a, rows, depth, transpose_a), view(b, depth, cols, transpose_b),
                    GemmOutput{result + offset(rows, cols), groups * cols}};
  });
  return ffi::Error::Success();
}

EXPORT_KERNEL(matmul, "transpose_a", "transpose_b", "groups");

}  // namespace hyperseg::binding
