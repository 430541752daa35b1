// im2col, which makes an ordinary convolution a GEMM: the windows of a few pixels at a time are
// copied side by side, as [pixels][size][size][channels]. That suits a kernel as small as the
// stem's.
#pragma once

#include "gemm.h"

namespace hyperseg::HYPERSEG_ISA {

// Writes the window of output pixel (y, x), and may overwrite the vector after it.
ALWAYS_INLINE void im2col_pixel(const Image& image, const ConvWindow& window, Index y, Index x,
                                float* out) {
  const Index top = y * window.stride - window.pad_before,
              left = x * window.stride - window.pad_before;
  const Index run = window.size * image.channels;
  const bool inside = left >= 0 && left + window.size <= image.width;
  for (Index row = top; row < top + window.size; ++row, out += run) {
    const bool present = row >= 0 && row < image.height;
    if (inside && present) {
      copy_padded(image.at(row, left), run, out);
      continue;
    }
    std::fill_n(out, run, 0.0f);
    for (Index i = 0; present && i < window.size; ++i) {
      if (left + i < 0 || left + i >= image.width) continue;
      std::copy_n(image.at(row, left + i), image.channels, out + i * image.channels);
    }
  }
}

// Computes `columns` of output row y. `out` points at the first of them.
inline void convolve_row(const Image& image, const ConvWindow& window, Index y, Range columns,
                         const PackedWeights& weights, const GemmOutput& out) {
  const Scratch windows(kBlockRows * weights.depth + kLanes);
  for (Index first = 0; first < columns.size(); first += kBlockRows) {
    const Index count = std::min(kBlockRows, columns.size() - first);
    for (Index i = 0; i < count; ++i) {
      im2col_pixel(image, window, y, columns.begin + first + i, windows + i * weights.depth);
    }
    gemm({windows, weights.depth}, count, weights, out.from(first, 0));
  }
}

// Writes the windows of output row y, and nothing after them.
inline void im2col_row(const Image& image, const ConvWindow& window, Index y, Index width,
                       float* out) {
  const Index depth = window.size * window.size * image.channels;
  for (Index x = 0; x < width; ++x, out += depth) {
    if ((width - 1 - x) * depth >= kLanes) {
      im2col_pixel(image, window, y, x, out);
      continue;
    }
    const Scratch last(depth + kLanes);
    im2col_pixel(image, window, y, x, last);
    std::copy_n(last + 0, depth, out);
  }
}

}  // namespace hyperseg::HYPERSEG_ISA
