// Views of NHWC buffers.
#pragma once

#include "runtime.h"

namespace hyperseg {

struct Image {
  const float* data;
  Index height, width, channels;
  const float* at(Index y, Index x) const { return data + (y * width + x) * channels; }
};

struct Images : Image {
  Index count;
  explicit Images(const Floats& buffer) {
    const auto sizes = shape<4>(buffer);
    data = buffer.typed_data();
    count = sizes[0], height = sizes[1], width = sizes[2], channels = sizes[3];
  }
  bool valid() const { return positive(count, height, width, channels); }
  Image operator[](Index i) const { return {at(i * height, 0), height, width, channels}; }
};

// The pixel that stands for position i when an axis is mirrored about its end pixels.
ALWAYS_INLINE Index reflect(Index i, Index size) {
  return i < 0 ? -i : i < size ? i : 2 * size - 2 - i;
}

// One row of an image's bilinear upsampling by two.
class DoubledRow {
 public:
  DoubledRow() = default;
  DoubledRow(const Image& image, Index y)
      : near_(image.at(y / 2, 0)),
        far_(image.at(farther(y, image.height), 0)),
        width_(image.width),
        channels_(image.channels) {}

  // A vector of pixel x, from channel c on.
  ALWAYS_INLINE Vec at(Index x, Index c) const {
    const Index a = (x >> 1) * channels_ + c, b = farther(x, width_) * channels_ + c;
    const int n = lanes(channels_ - c);
    return 0.5625f * load(near_ + a, n) + 0.0625f * load(far_ + b, n) +
           0.1875f * (load(near_ + b, n) + load(far_ + a, n));
  }

 private:
  // Of the two pixels that position i is blended from, the one with weight 1/4.
  static Index farther(Index i, Index size) {
    return std::clamp<Index>((i >> 1) + (i & 1) * 2 - 1, 0, size - 1);
  }
  const float *near_ = nullptr, *far_ = nullptr;
  Index width_ = 0, channels_ = 0;
};

// A square filter: output pixel i reads `size` inputs from `i * stride - before` on.
struct Window {
  Index size, stride, before;
};

}  // namespace hyperseg
