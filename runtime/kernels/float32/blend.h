// Blends the class probabilities of overlapping windows.
#pragma once

#include "../picture.h"
#include "resize_argmax.h"

namespace hyperseg::HYPERSEG_ISA {

inline void add_window(const Workers& workers, const Images& logits, const Taps& rows,
                       const Taps& columns, const Placement& place, const Band& band) {
  for_each_resized(workers, logits, rows, columns,
                   [&](Index, Index y, Index x, int count, const auto& logit) INLINE_LAMBDA {
                     const Best best(band.classes, logit);
                     const Vec weight = best.probability(band.classes, logit) * place.down[y] *
                                        load(place.across + x, count);
                     float* sum = band.at(place.top + y, 0, place.left + x);
                     for (Index c = 0; c < band.classes; ++c, sum += band.width)
                       store(sum, load(sum, count) + weight * exp(logit(c) - best.value), count);
                   });
}

// Decides the image's `rows`, and clears them in the band.
inline void decide_rows(const Workers& workers, const Band& band, Range rows, const Labels& out) {
  workers.run_rows(rows.size(), [&](Index i) {
    const Index y = rows.begin + i;
    float* row = band.at(y, 0, 0);
    for (Index x = 0; x < band.width; x += kLanes) {
      const int count = lanes(band.width - x);
      const Best best(band.classes,
                      [&](Index c) INLINE_LAMBDA { return load(row + c * band.width + x, count); });
      best.write(out, y * band.width + x, count);
      if (out.confidence) store(out.confidence + y * band.width + x, best.value, count);
    }
    std::memset(row, 0, band.classes * band.width * sizeof(float));
  });
}

}  // namespace hyperseg::HYPERSEG_ISA
