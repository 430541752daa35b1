// Sliding-window inference: blends the class probabilities of overlapping windows.
#pragma once

#include "../image_params.h"
#include "resize_argmax.h"

namespace hyperseg::HYPERSEG_ISA {

inline void accumulate_window(const Executor& executor, const ImageBatch& logits,
                              const ResizeTaps& rows, const ResizeTaps& columns,
                              const WindowPlacement& place, const ProbabilityRing& ring) {
  for_each_resized(executor, logits, rows, columns,
                   [&](Index, Index y, Index x, int count, const auto& logit) INLINE_LAMBDA {
                     const Argmax best(ring.classes, logit);
                     const Vec weight = best.probability(ring.classes, logit) * place.down[y] *
                                        load(place.across + x, count);
                     float* sum = ring.at(place.top + y, 0, place.left + x);
                     for (Index c = 0; c < ring.classes; ++c, sum += ring.width)
                       store(sum, load(sum, count) + weight * exp(logit(c) - best.value), count);
                   });
}

// Takes the argmax of the image's `rows`, and clears them in the ring buffer.
inline void argmax_rows(const Executor& executor, const ProbabilityRing& ring, Range rows,
                        const Labels& out) {
  executor.parallel_for_rows(rows.size(), [&](Index i) {
    const Index y = rows.begin + i;
    float* row = ring.at(y, 0, 0);
    for (Index x = 0; x < ring.width; x += kLanes) {
      const int count = active_lanes(ring.width - x);
      const Argmax best(ring.classes, [&](Index c) INLINE_LAMBDA {
        return load(row + c * ring.width + x, count);
      });
      best.write(out, y * ring.width + x, count);
      if (out.confidence) store(out.confidence + y * ring.width + x, best.value, count);
    }
    std::memset(row, 0, ring.classes * ring.width * sizeof(float));
  });
}

}  // namespace hyperseg::HYPERSEG_ISA
