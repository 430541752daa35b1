// Transposes a batch of matrices, for the generated weights in training.
//
//   x    [batch][rows][cols]
//   out  [batch][cols][rows]
#include "binding.h"

namespace hyperseg::binding {

ffi::Error transpose_matrices(ffi::ThreadPool pool, Floats x, Result out) {
  const Index batch = shape<3>(x)[0], rows = shape<3>(x)[1], cols = shape<3>(x)[2];
  REQUIRE(positive(batch, rows, cols) && has_shape(*out, batch, cols, rows));

  float* result = writable(out);
  XlaExecutor(pool).parallel_for_rows(batch, [&](Index i) {
    const Scratch columns(cols * kLanes);
    for (Index r = 0; r < rows; r += kLanes) {
      const int n = active_lanes(rows - r);
      transpose(x.typed_data() + (i * rows + r) * cols, cols, n, cols, columns, kLanes);
      for (Index c = 0; c < cols; ++c)
        store(result + (i * cols + c) * rows + r, load(columns + c * kLanes), n);
    }
  });
  return ffi::Error::Success();
}

EXPORT_KERNEL(transpose_matrices);

}  // namespace hyperseg::binding
