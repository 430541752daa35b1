// Resizes logits and takes the argmax of each pixel, without storing the resized logits.
//
// Input rows are resized horizontally into a ring buffer of three, as [vectors][classes][lanes]
// with a pixel in each lane, so the argmax never crosses lanes. Of equal logits the first wins; a
// NaN beats all.
#pragma once

#include "../executor.h"
#include "../layers.h"
#include "../simd.h"

namespace hyperseg::HYPERSEG_ISA {

// The inputs of output i. Taps without weight repeat one that has some, so that they cannot spread
// a NaN.
struct TapIndices {
  Index at[3];
  TapIndices() = default;
  TapIndices(const ResizeTaps& taps, Index i, Index size) {
    const float* w = taps.weights + 3 * i;
    const int weighty = w[0] != 0 ? 0 : w[1] != 0 ? 1 : 2;
    for (int t = 0; t < 3; ++t)
      at[t] = std::clamp<Index>(Index{taps.first[i]} + (w[t] != 0 ? t : weighty), 0, size - 1);
  }
};

inline void resize_row(const float* row, Index classes, const ResizeTaps& taps, Range strip,
                       const TapIndices* sources, float* out) {
  const Index chunk = padded(classes);
  const Scratch pixels(kLanes * chunk);
  for (Index first = 0; first < strip.size(); first += kLanes, out += classes * kLanes) {
    const int count = active_lanes(strip.size() - first);
    for (Index c = 0; c < classes; c += kLanes) {
      const int n = active_lanes(classes - c);
      for (int i = 0; i < count; ++i) {
        const float* w = taps.weights + 3 * (strip.begin + first + i);
        const auto tap = [&](int t) INLINE_LAMBDA {
          return w[t] * load(row + sources[first + i].at[t] * classes + c, n);
        };
        store(pixels + i * chunk + c, tap(0) + tap(1) + tap(2));
      }
    }
    transpose(pixels, chunk, count, classes, out, kLanes);
  }
}

// Calls `use(image, y, x, count, logit)` for each vector of output pixels, of which `count` exist.
// `logit(c)` gives their logits for class c.
template <typename Use>
void for_each_resized(const Executor& executor, const ImageBatch& logits, const ResizeTaps& rows,
                      const ResizeTaps& columns, const Use& use) {
  constexpr Index kStrip = 128;
  const Index classes = logits.channels, strips = ceil_div(columns.count, kStrip);
  const Index bands = executor.split_count(logits.count * strips, rows.count / 16);
  executor.parallel_for(logits.count * bands * strips, [&](Index task) {
    const Range strip = partition(columns.count, strips, task % strips, kLanes);
    const Range band = partition(rows.count, bands, task / strips % bands);
    const Index image = task / strips / bands, row_size = padded(strip.size()) * classes;
    TapIndices sources[kStrip];
    Index held[3] = {-1, -1, -1};
    for (Index x = 0; x < strip.size(); ++x) sources[x] = {columns, strip.begin + x, logits.width};
    const Scratch ring(3 * row_size);
    for (Index y = band.begin; y < band.end; ++y) {
      const float* resized[3];
      const TapIndices needed(rows, y, logits.height);
      for (int t = 0; t < 3; ++t) {
        const Index source = needed.at[t], slot = source % 3;
        if (held[slot] != source) {
          resize_row(logits[image].at(source, 0), classes, columns, strip, sources,
                     ring + slot * row_size);
        }
        held[slot] = source, resized[t] = ring + slot * row_size;
      }
      const float* w = rows.weights + 3 * y;
      const Vec w0 = splat(w[0]), w1 = splat(w[1]), w2 = splat(w[2]);
      for (Index x = 0; x < strip.size(); x += kLanes) {
        use(image, y, strip.begin + x, active_lanes(strip.size() - x), [&](Index c) INLINE_LAMBDA {
          const Index at = x * classes + c * kLanes;
          return w0 * load(resized[0] + at) + w1 * load(resized[1] + at) +
                 w2 * load(resized[2] + at);
        });
      }
    }
  });
}

struct Argmax {
  Vec value = splat(-__builtin_inff());
  IntVec label{};

  template <typename Score>
  ALWAYS_INLINE Argmax(Index classes, const Score& score) {
    IntVec candidate{};
    for (Index c = 0; c < classes; ++c, candidate += 1) {
      const Vec given = score(c), own = given == given ? given : splat(__builtin_inff());
      label = own > value ? candidate : label;
      value = clamp_min(value, own);
    }
  }

  ALWAYS_INLINE void write(const Labels& out, Index at, int count) const {
    using Narrow = uint8_t __attribute__((vector_size(kLanes)));
#if defined(__clang__) || __GNUC__ >= 9
    const Narrow narrow = __builtin_convertvector(label, Narrow);
#else
    Narrow narrow{};
    UNROLL for (int i = 0; i < kLanes; ++i) narrow[i] = label[i];
#endif
    if (out.ints) {
      std::memcpy(out.ints + at, &label, 4 * count);
    } else if (count == kLanes) {
      std::memcpy(out.bytes + at, &narrow, kLanes);
    } else {
      std::memcpy(out.bytes + at, &narrow, count);
    }
  }

  // The softmax of the best class.
  template <typename Logit>
  ALWAYS_INLINE Vec probability(Index classes, const Logit& logit) const {
    Vec total{};
    for (Index c = 0; c < classes; ++c) total += exp(logit(c) - value);
    return 1.0f / total;
  }
};

inline void resize_argmax(const Executor& executor, const ImageBatch& logits,
                          const ResizeTaps& rows, const ResizeTaps& columns, const Labels& out) {
  const Index classes = logits.channels;
  for_each_resized(executor, logits, rows, columns,
                   [&](Index image, Index y, Index x, int count, const auto& logit) INLINE_LAMBDA {
                     const Index at = (image * rows.count + y) * columns.count + x;
                     const Argmax best(classes, logit);
                     best.write(out, at, count);
                     if (out.confidence)
                       store(out.confidence + at, best.probability(classes, logit), count);
                   });
}

}  // namespace hyperseg::HYPERSEG_ISA
