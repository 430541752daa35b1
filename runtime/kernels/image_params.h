// The parameters of the preprocessing and sliding-window kernels.
#pragma once

#include "layers.h"

namespace hyperseg {

// A caller's 8-bit image: RGB, BGR or grey.
struct Bitmap {
  const uint8_t* data;
  Size size;
  Index stride, step;      // Bytes from row to row, and from pixel to pixel.
  Index red, green, blue;  // Where they are in a pixel.
};

// A resize along one axis: output i is a weighted sum of `width` inputs from `first[i]` on.
struct FixedPointTaps {
  static constexpr int kBits = 22;  // The weights add up to 2^kBits.
  const int32_t *first, *weights;
  Index width;
};

// The image is resized to `content`, and padded right and bottom to `canvas`.
struct ResizePad {
  Size content, canvas;
  bool mirror;  // Otherwise the padding is black.
  FixedPointTaps rows, columns;
};

// Weighted class probabilities of the rows under the sliding window, as a ring buffer:
// [height][classes][width], with the image's row y at y % height.
struct ProbabilityRing {
  float* data;
  Index height, classes, width;
  ALWAYS_INLINE float* at(Index y, Index c, Index x) const {
    return data + (y % height * classes + c) * width + x;
  }
};

// Where a sliding window is, and the weight of each of its rows and columns.
struct WindowPlacement {
  Index top, left;
  const float *down, *across;
};

}  // namespace hyperseg
