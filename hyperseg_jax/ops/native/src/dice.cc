// The sums behind a soft Dice coefficient, and their gradient. A pixel whose label is outside the
// classes adds nothing.
//
//   logits, dlogits  [pixels][classes]
//   labels           [pixels]
//   sums             [parts][3][classes]  each part of the pixels' share of: the class's
//                                         probability on its own pixels, their count, and its
//                                         probability on all pixels
//   dsums            [3][classes]
#include "softmax_lanes.h"

namespace hyperseg::binding {

ffi::Error overlap(ffi::ThreadPool pool, Floats logits, Ints labels, Result sums) {
  const Index pixels = shape<2>(logits)[0], classes = shape<2>(logits)[1];
  const Index parts = shape<3>(*sums)[0];
  REQUIRE(positive(pixels, classes, parts) && has_shape(labels, pixels));
  REQUIRE(has_shape(*sums, parts, 3, classes));

  XlaExecutor(pool).parallel_for(parts, [&](Index task) {
    const Range own = partition(pixels, parts, task, kLanes);
    SoftmaxLanes softmax(classes);
    const Scratch totals(3 * classes * kLanes);
    std::fill_n(static_cast<float*>(totals), 3 * classes * kLanes, 0.0f);
    const auto add = [&](Index i, Vec v) {
      store(totals + i * kLanes, load(totals + i * kLanes) + v);
    };
    for (Index p = own.begin; p < own.end; p += kLanes) {
      softmax.read(logits.typed_data() + p * classes, labels.typed_data() + p,
                   active_lanes(own.end - p));
      for (Index c = 0; c < classes; ++c) {
        add(c, softmax.one_hot(c) > 0 ? softmax.prob(c) : Vec{});
        add(classes + c, softmax.one_hot(c));
        add(2 * classes + c, softmax.prob(c));
      }
    }
    for (Index i = 0; i < 3 * classes; ++i) {
      float total = 0;
      for (int lane = 0; lane < kLanes; ++lane) total += totals[i * kLanes + lane];
      sums->typed_data()[task * 3 * classes + i] = total;
    }
  });
  return ffi::Error::Success();
}

ffi::Error overlap_gradient(ffi::ThreadPool pool, Floats logits, Ints labels, Floats dsums,
                            Result dlogits) {
  const Index pixels = shape<2>(logits)[0], classes = shape<2>(logits)[1];
  REQUIRE(positive(pixels, classes) && has_shape(labels, pixels));
  REQUIRE(has_shape(dsums, 3, classes) && has_shape(*dlogits, pixels, classes));

  const float *on_own = dsums.typed_data(), *on_all = on_own + 2 * classes;
  float* out = writable(dlogits);
  const XlaExecutor executor(pool);
  const Index tasks = executor.split_count(1, ceil_div(pixels, kLanes));
  executor.parallel_for(tasks, [&](Index task) {
    const Range own = partition(pixels, tasks, task, kLanes);
    SoftmaxLanes softmax(classes);
    const Scratch rows(kLanes * kLanes);
    const auto dprob = [&](Index c) { return softmax.one_hot(c) * on_own[c] + on_all[c]; };
    for (Index p = own.begin; p < own.end; p += kLanes) {
      const int count = active_lanes(own.end - p);
      softmax.read(logits.typed_data() + p * classes, labels.typed_data() + p, count);
      Vec mean{};
      for (Index c = 0; c < classes; ++c) mean += softmax.prob(c) * dprob(c);
      for (Index c = 0; c < classes; ++c) softmax.set(c, softmax.prob(c) * (dprob(c) - mean));
      for (Index c = 0; c < classes; c += kLanes) {
        const int n = active_lanes(classes - c);
        transpose(softmax.planes() + c * kLanes, kLanes, n, count, rows, kLanes);
        for (int i = 0; i < count; ++i) {
          store(out + (p + i) * classes + c, load(rows + i * kLanes), n);
        }
      }
    }
  });
  return ffi::Error::Success();
}

EXPORT_KERNEL(overlap);
EXPORT_KERNEL(overlap_gradient);

}  // namespace hyperseg::binding
