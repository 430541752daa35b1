// The parameters of the kernel that smooths a video's logits over time.
#pragma once

#include "layers.h"

namespace hyperseg {

struct Smoothing {
  static constexpr Index kBlock = 16;  // Logits along the side of a square that moves as one.

  Image logits;
  Size size;          // The top left part of the logits that is not of padding.
  const float* grey;  // [size]
  // The last frame's results, and its `grey`.
  const float *last_logits, *last_grey, *last_weights;
  float* smoothed;  // As `logits`.
  float* weights;   // [size] The share of the past in `smoothed`.

  ALWAYS_INLINE static Size blocks(Size size) {
    return {ceil_div(size.height, kBlock), ceil_div(size.width, kBlock)};
  }
  // In floats: two pyramids or a difference of pictures, each level's flow, and a sum for each row.
  ALWAYS_INLINE Index workspace() const { return size.pixels() + 9 * blocks(size).pixels(); }
};

}  // namespace hyperseg
