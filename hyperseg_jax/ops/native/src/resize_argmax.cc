// Resizes logits and takes the largest class of each pixel, without storing the resized logits.
//
//   logits         [n][height][width][classes]
//   first_row      [out_height]       output row y is a weighted sum of three input rows from here
//   row_weights    [out_height][3]
//   first_column, column_weights      the same for columns
//   out            [n][out_height][out_width]    uint8 or int32
//
// Input rows are resized sideways into a ring of three, as [vectors][classes][lanes] with a pixel
// in each lane, so the argmax never crosses lanes. Of equal logits the first wins; a NaN beats all.
#include "image.h"

namespace hyperseg {

struct Taps {
  const int32_t* first;
  const float* weights;
  Index size;  // Of the input.

  // Taps without weight repeat one that has some, so that they cannot spread a NaN.
  std::array<Index, 3> sources(Index i) const {
    const float* w = weights + 3 * i;
    const int weighty = w[0] != 0 ? 0 : w[1] != 0 ? 1 : 2;
    std::array<Index, 3> found;
    for (int t = 0; t < 3; ++t)
      found[t] = std::clamp<Index>(Index{first[i]} + (w[t] != 0 ? t : weighty), 0, size - 1);
    return found;
  }
};

inline void resize_row(const float* row, Index classes, const Taps& taps, Range strip,
                       const std::array<Index, 3>* sources, float* out) {
  const Index chunk = padded(classes);
  const Scratch pixels(kLanes * chunk);
  for (Index first = 0; first < strip.size(); first += kLanes, out += classes * kLanes) {
    const int count = lanes(strip.size() - first);
    for (Index c = 0; c < classes; c += kLanes) {
      const int n = lanes(classes - c);
      for (int i = 0; i < count; ++i) {
        const float* w = taps.weights + 3 * (strip.begin + first + i);
        const auto tap = [&](int t) INLINE_LAMBDA {
          return w[t] * load(row + sources[first + i][t] * classes + c, n);
        };
        store(pixels + i * chunk + c, tap(0) + tap(1) + tap(2));
      }
    }
    transpose(pixels, chunk, count, classes, out, kLanes);
  }
}

template <typename Label>
void argmax_row(const float* const* rows, const float* weights, Index classes, Index width,
                Label* out) {
  const Vec w0 = splat(weights[0]), w1 = splat(weights[1]), w2 = splat(weights[2]);
  for (Index first = 0, at = 0; first < width; first += kLanes) {
    Vec best = splat(-__builtin_inff());
    IntVec label{}, candidate{};
    for (Index c = 0; c < classes; ++c, at += kLanes, candidate += 1) {
      const Vec logit = w0 * load(rows[0] + at) + w1 * load(rows[1] + at) + w2 * load(rows[2] + at);
      const Vec value = logit == logit ? logit : splat(__builtin_inff());
      label = value > best ? candidate : label;
      best = at_least(best, value);
    }
    Label labels[kLanes];
    UNROLL for (int i = 0; i < kLanes; ++i)
      labels[i] = static_cast<Label>(label[i]);
    std::copy_n(labels, lanes(width - first), out + first);
  }
}

ffi::Error resize_argmax(ffi::ThreadPool pool, Floats logits, Ints first_row, Floats row_weights,
                         Ints first_column, Floats column_weights,
                         ffi::Result<ffi::AnyBuffer> out) {
  const Images images(logits);
  const Index height = shape<1>(first_row)[0], width = shape<1>(first_column)[0],
              classes = images.channels;
  const bool bytes = out->element_type() == ffi::U8;
  REQUIRE(images.valid() && positive(height, width) &&
          has_shape(*out, images.count, height, width));
  REQUIRE(has_shape(row_weights, height, 3) && has_shape(column_weights, width, 3));
  REQUIRE(bytes ? classes <= 256 : out->element_type() == ffi::S32);

  const Taps rows{first_row.typed_data(), row_weights.typed_data(), images.height};
  const Taps columns{first_column.typed_data(), column_weights.typed_data(), images.width};
  const Workers workers(pool);
  constexpr Index kStrip = 128;
  const Index strips = ceil_div(width, kStrip),
              bands = workers.parts(images.count * strips, height / 16);
  workers.run(images.count * bands * strips, [&](Index task) {
    const Range strip = part(width, strips, task % strips, kLanes);
    const Range band = part(height, bands, task / strips % bands);
    const Index image = task / strips / bands, row_size = padded(strip.size()) * classes;
    std::array<Index, 3> sources[kStrip], held = {-1, -1, -1};
    for (Index x = 0; x < strip.size(); ++x) sources[x] = columns.sources(strip.begin + x);
    const Scratch ring(3 * row_size);
    for (Index y = band.begin; y < band.end; ++y) {
      const float* resized[3];
      const auto needed = rows.sources(y);
      for (int t = 0; t < 3; ++t) {
        const Index slot = needed[t] % 3;
        if (std::exchange(held[slot], needed[t]) != needed[t]) {
          resize_row(images[image].at(needed[t], 0), classes, columns, strip, sources,
                     ring + slot * row_size);
        }
        resized[t] = ring + slot * row_size;
      }
      const Index at = (image * height + y) * width + strip.begin;
      const auto finish = [&](auto* labels) {
        argmax_row(resized, rows.weights + 3 * y, classes, strip.size(), labels + at);
      };
      bytes ? finish(out->typed_data<uint8_t>()) : finish(out->typed_data<int32_t>());
    }
  });
  return ffi::Error::Success();
}

EXPORT_KERNEL(resize_argmax);

}  // namespace hyperseg
