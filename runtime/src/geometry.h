// The geometry of resizing, padding and sliding windows. The rules are those of
// hyperseg_jax/inference/.
#pragma once

#include <vector>

#include "json.h"
#include "kernels/image_params.h"

namespace hyperseg {

constexpr Index kMaxInputPixels = 8192 * 4096;

class Preprocessing {
 public:
  explicit Preprocessing(const Json& json);

  // A number, or HYPERSEG_AUTO_SCALE. From then on, images keep their shape.
  void choose_scale(double scale);
  // As in hyperseg_jax/card.py. 0 if every image is brought to one size.
  double scale_for(Size bitmap) const;
  hyperseg_size_verdict judge(Size bitmap) const;

  // Each gives a resize without its taps, or throws if the network cannot take the canvas. `scale`
  // is that of the whole image, of which this may be a window.
  ResizePad resize_for(Size bitmap, double scale) const;
  ResizePad without_resize(Size bitmap) const;
  // The size of the windows that an image is cut into; the image's own if it takes one pass.
  Size window(Size bitmap) const;

  Index stride;  // The sides of the network's input are multiples of it.
  Size size;
  double overlap;
  Index least_pixels, most_pixels;  // Of the training images.
  bool knows_range = true;

 private:
  enum Kind { kResize, kPad, kNative } kind_;
  double trained_scale_, scale_;
  Index windows_above_, window_side_;
  bool automatic_ = false, chosen_ = false;
};

// The taps of Pillow's bilinear resize, which averages over all inputs when it shrinks.
class BitmapResizeAxis {
 public:
  FixedPointTaps taps(Index from, Index to);

 private:
  Index from_ = 0, to_ = 0, width_ = 0;
  std::vector<int32_t> first_, weights_;
};

// Taps that upsample `size` logits by `factor`, and resize the first `content` to `target`.
class LogitResizeAxis {
 public:
  ResizeTaps taps(Index size, Index factor, Index content, Index target);

 private:
  Size from_{0, 0}, to_{0, 0};
  std::vector<int32_t> first_;
  std::vector<float> weights_;
};

// Where windows start along an axis, and their weights, which add up to 1 everywhere.
class SlidingWindowAxis {
 public:
  void place_windows(Index length, Index side, double overlap);
  Index count() const { return starts_.size() - 1; }
  Index start(Index i) const { return starts_[i]; }  // After the last window, the length.
  const float* weights(Index i);                     // They last until the next call.

 private:
  float tent(Index i) const { return std::min<Index>(i + 1, weights_.size() - i); }
  std::vector<Index> starts_;
  std::vector<float> totals_, weights_;
};

}  // namespace hyperseg
