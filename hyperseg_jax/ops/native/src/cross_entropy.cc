// Softmax cross entropy of each pixel, and its gradient. A label outside the classes gives 0.
//
//   logits, dlogits  [pixels][classes]
//   labels           [pixels]
//   losses, dlosses  [pixels]
//   log_sum_exp      [pixels]    log(sum(exp(logits))), kept for the gradient
#include <cmath>

#include "softmax_lanes.h"

namespace hyperseg::binding {

constexpr Index kPixelsPerTask = 4096;

ffi::Error cross_entropy(ffi::ThreadPool pool, Floats logits, Ints labels, Result losses,
                         Result log_sum_exp) {
  const Index pixels = shape<2>(logits)[0], classes = shape<2>(logits)[1];
  REQUIRE(positive(pixels, classes) && has_shape(labels, pixels));
  REQUIRE(has_shape(*losses, pixels) && has_shape(*log_sum_exp, pixels));

  const Index tasks = ceil_div(pixels, kPixelsPerTask);
  XlaExecutor(pool).parallel_for(tasks, [&](Index task) {
    const Range own = partition(pixels, tasks, task, kLanes);
    SoftmaxLanes softmax(classes);
    for (Index first = own.begin; first < own.end; first += kLanes) {
      const int count = active_lanes(own.end - first);
      const float* own_logits = logits.typed_data() + first * classes;
      softmax.exponentiate(own_logits, count);
      for (int i = 0; i < count; ++i) {
        const Index label = labels.typed_data()[first + i];
        const float max_logit = softmax.max_logit[i], log = std::log(softmax.total[i]);
        const bool counts = label >= 0 && label < classes;
        log_sum_exp->typed_data()[first + i] = max_logit + log;
        losses->typed_data()[first + i] =
            counts ? log + (max_logit - own_logits[i * classes + label]) : 0 * log;
      }
    }
  });
  return ffi::Error::Success();
}

ffi::Error cross_entropy_gradient(ffi::ThreadPool pool, Floats logits, Ints labels,
                                  Floats log_sum_exp, Floats dlosses, Result dlogits) {
  const Index pixels = shape<2>(logits)[0], classes = shape<2>(logits)[1];
  REQUIRE(positive(pixels, classes) && has_shape(labels, pixels) && has_shape(log_sum_exp, pixels));
  REQUIRE(has_shape(dlosses, pixels) && has_shape(*dlogits, pixels, classes));

  float* out = writable(dlogits);
  const Index tasks = ceil_div(pixels, kPixelsPerTask);
  XlaExecutor(pool).parallel_for(tasks, [&](Index task) {
    const Range own = partition(pixels, tasks, task);
    for (Index p = own.begin; p < own.end; ++p) {
      const int32_t label = labels.typed_data()[p];
      const float weight = label >= 0 && label < classes ? dlosses.typed_data()[p] : 0;
      for (int32_t c = 0; c < classes; c += kLanes) {
        const int n = active_lanes(classes - c);
        const Vec prob =
            exp(load(logits.typed_data() + p * classes + c, n) - log_sum_exp.typed_data()[p]);
        store(out + p * classes + c, weight * (lane_indices() + c == label ? prob - 1.0f : prob),
              n);
      }
    }
  });
  return ffi::Error::Success();
}

EXPORT_KERNEL(cross_entropy);
EXPORT_KERNEL(cross_entropy_gradient);

}  // namespace hyperseg::binding
