// Smoothing over time, by the runtime's kernels.
#include "kernels/float32/smoothing.h"

#include "binding.h"

namespace hyperseg::binding {

ffi::Error grey_levels(ffi::ThreadPool pool, ffi::Buffer<ffi::U8> pixels, Result out,
                       int64_t stride) {
  const auto [height, width, channels] = shape<3>(pixels);
  const auto [rows, columns] = shape<2>(*out);
  REQUIRE(channels == 3 && positive(rows, columns, stride) && stride <= 64);
  REQUIRE(rows * stride <= height && columns * stride <= width);

  HYPERSEG_ISA::grey_levels(XlaExecutor(pool), pixels.typed_data(), width, stride, {rows, columns},
                            writable(out));
  return ffi::Error::Success();
}

ffi::Error smooth_logits(ffi::ThreadPool pool, Floats logits, Floats grey, Floats last_logits,
                         Floats last_grey, Floats last_weights, Result smoothed, Result weights) {
  const ImageBatch own = images_in(logits);
  const auto [height, width] = shape<2>(grey);
  REQUIRE(own.valid() && own.count == 1 && positive(height, width));
  REQUIRE(height <= own.height && width <= own.width);
  REQUIRE(shape<4>(last_logits) == shape<4>(logits) && shape<4>(*smoothed) == shape<4>(logits));
  REQUIRE(has_shape(last_grey, height, width) && has_shape(last_weights, height, width) &&
          has_shape(*weights, height, width));

  const Smoothing job{own,
                      {height, width},
                      grey.typed_data(),
                      last_logits.typed_data(),
                      last_grey.typed_data(),
                      last_weights.typed_data(),
                      writable(smoothed),
                      writable(weights)};
  const Workspace workspace(job.workspace());
  if (!workspace.allocated()) return out_of_memory();
  HYPERSEG_ISA::smooth_logits(XlaExecutor(pool), job, workspace);
  return ffi::Error::Success();
}

EXPORT_KERNEL(grey_levels, "stride");
EXPORT_KERNEL(smooth_logits);

}  // namespace hyperseg::binding
