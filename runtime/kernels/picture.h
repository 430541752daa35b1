// What the kernels take that bring a caller's picture to the network's input, and that blend the
// results of windows.
#pragma once

#include "layers.h"

namespace hyperseg {

struct Picture {
  const uint8_t* data;
  Size size;
  Index stride, step;      // Bytes from row to row, and from pixel to pixel.
  Index red, green, blue;  // Where they are in a pixel.
};

// A resize along one axis: output i is a weighted sum of `width` inputs from `first[i]` on.
struct ByteTaps {
  static constexpr int kBits = 22;  // The weights add up to 2^kBits.
  const int32_t *first, *weights;
  Index width;
};

// The picture is resized to `content`, and padded right and bottom to `canvas`.
struct Fit {
  Size content, canvas;
  bool mirror;  // Otherwise the padding is black.
  ByteTaps rows, columns;
};

// Weighted class probabilities of the rows that windows are passing over: [height][classes][width],
// with the image's row y at y % height.
struct Band {
  float* data;
  Index height, classes, width;
  ALWAYS_INLINE float* at(Index y, Index c, Index x) const {
    return data + (y % height * classes + c) * width + x;
  }
};

// Where a window is, and the weight of each of its rows and columns.
struct Placement {
  Index top, left;
  const float *down, *across;
};

}  // namespace hyperseg
