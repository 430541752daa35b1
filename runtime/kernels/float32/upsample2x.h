// Bilinear upsampling by two.
#pragma once

#include "../layers.h"
#include "../simd.h"

namespace hyperseg::HYPERSEG_ISA {

// One row of an image's bilinear upsampling by two.
class Upsample2xRow {
 public:
  Upsample2xRow() = default;
  Upsample2xRow(const Image& image, Index y)
      : near_(image.at(y / 2, 0)),
        far_(image.at(far_neighbour(y, image.height), 0)),
        width_(image.width),
        channels_(image.channels) {}

  // A vector of pixel x, from channel c on.
  ALWAYS_INLINE Vec at(Index x, Index c) const {
    const Index a = (x >> 1) * channels_ + c, b = far_neighbour(x, width_) * channels_ + c;
    const int n = active_lanes(channels_ - c);
    return 0.5625f * load(near_ + a, n) + 0.0625f * load(far_ + b, n) +
           0.1875f * (load(near_ + b, n) + load(far_ + a, n));
  }

 private:
  const float *near_ = nullptr, *far_ = nullptr;
  Index width_ = 0, channels_ = 0;
};

}  // namespace hyperseg::HYPERSEG_ISA
