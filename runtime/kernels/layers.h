// What the float32 kernels take: plain pointers and shapes. A caller checks the shapes, and gives
// a `workspace` of as many floats as the layer asks for.
#pragma once

#include "basics.h"

namespace hyperseg {

enum class Activation : int64_t { kNone, kRelu, kRelu6, kSilu };  // As in library.py.

// [height][width][channels]
struct Image {
  const float* data;
  Index height, width, channels;
  ALWAYS_INLINE Size size() const { return {height, width}; }
  ALWAYS_INLINE const float* at(Index y, Index x) const {
    return data + (y * width + x) * channels;
  }
};

struct ImageBatch : Image {
  Index count;
  ALWAYS_INLINE bool valid() const { return count > 0 && height > 0 && width > 0 && channels > 0; }
  ALWAYS_INLINE Image operator[](Index i) const {
    return {at(i * height, 0), height, width, channels};
  }
};

// A square convolution window: output pixel i reads `size` inputs from `i * stride - pad_before`
// on.
struct ConvWindow {
  Index size, stride, pad_before;
};

// The depthwise convolutions that there are micro-kernels for.
ALWAYS_INLINE constexpr bool has_depthwise_kernel(Index size, Index stride) {
  return (size == 3 || size == 5) && (stride == 1 || stride == 2);
}

// Strips are narrow enough for a depthwise convolution's input rows to stay in the cache, whatever
// the image's width.
ALWAYS_INLINE Index strip_count(Index width) { return ceil_div(width, 128); }

struct Layer {
  const float *kernel, *bias;  // Null if the layer is left out.
};

// An ordinary convolution with bias and activation. The kernel is [size][size][inputs][outputs].
struct Conv {
  Layer layer;
  ConvWindow window;
  Index inputs, outputs;
  Activation activation;

  ALWAYS_INLINE Index depth() const { return window.size * window.size * inputs; }
  // Deep windows go through im2col into the workspace, this many output rows at a time.
  ALWAYS_INLINE Index im2col_rows(Size out) const {
    if (depth() <= 256) return 0;
    return std::min(out.height, ceil_div(std::max<Index>(512, (1 << 19) / depth()), out.width));
  }
  ALWAYS_INLINE bool is_pointwise(Size in, Size out) const {
    return window.size == 1 && window.stride == 1 && window.pad_before == 0 && in == out;
  }
  ALWAYS_INLINE Index workspace(Size in, Size out) const {
    return is_pointwise(in, out) ? 0 : im2col_rows(out) * out.width * depth();
  }
};

// EfficientNet's inverted residual block.
struct MBConv {
  Layer expand;     // [inputs][hidden], or the stem's [3 * 3 * inputs][hidden]. May be left out.
  Layer depthwise;  // [size][size][hidden]
  Layer squeeze;    // [hidden][squeezed]. Left out, like `excite`, without squeeze-excite.
  Layer excite;     // [squeezed][hidden]
  Layer project;    // [hidden][outputs]
  ConvWindow window;
  ConvWindow stem;  // Of `expand`. Without a stem, its size and stride are 1.
  Activation activation;
  Index hidden, squeezed, outputs;
  bool residual;

  ALWAYS_INLINE bool is_fused(Size out) const {
    return !squeezed && hidden <= 192 && out.pixels() >= 16384;
  }
  ALWAYS_INLINE Index workspace(Size out) const {
    return is_fused(out) ? 0 : (out.pixels() + strip_count(out.width) * out.height) * hidden;
  }
};

// A decoder block with its weight mapper, a grouped 1x1 convolution of the signal.
struct MetaBlock {
  // [fan_in][columns]. From `start` on, the columns are pw1 (out, in), dw (hidden, 3, 3) and
  // pw2 (out, hidden).
  const float* mapper;
  Index fan_in, columns, start;
  const float *pw1_bias, *dw_bias, *pw2_bias;
  Index inputs, hidden, outputs;  // A pointwise block has no `hidden`, and only pw1.
  bool coordinates, hidden_halo;

  ALWAYS_INLINE Index weights() const {
    return hidden ? hidden * (inputs + 9 + outputs) : inputs * outputs;
  }
  // For each image.
  ALWAYS_INLINE Index workspace(Size out, Size grid) const {
    return hidden_halo ? 2 * (out.height * grid.width + out.width * grid.height) * hidden : 0;
  }
};

// A resize along one axis: output i is a weighted sum of the three inputs from `first[i]` on.
struct ResizeTaps {
  const int32_t* first;  // [count]
  const float* weights;  // [count][3]
  Index count;
};

// The argmax's output: [n][height][width]. One of the first two is given; the last may be.
struct Labels {
  uint8_t* bytes;
  int32_t* ints;
  float* confidence;
};

}  // namespace hyperseg
