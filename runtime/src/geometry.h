// How a picture of any size meets the network. The rules are those of hyperseg_jax/inference/:
// fitting.py for sizes and padding, rendering.py for the way back, windows.py for huge pictures.
#pragma once

#include <vector>

#include "json.h"
#include "kernels/picture.h"

namespace hyperseg {

constexpr Index kMostInputPixels = 8192 * 4096;

class Preprocessing {
 public:
  explicit Preprocessing(const Json& json);

  // A number, or HYPERSEG_AUTO_SCALE. From then on, pictures keep their shape.
  void choose_scale(double scale);
  // As in hyperseg_jax/formats/card.py. 0 if every picture is brought to one size.
  double scale_for(Size picture) const;
  hyperseg_size_verdict judge(Size picture) const;

  // Each gives a fit without its taps, or throws if the network cannot take the canvas. `scale` is
  // that of the whole picture, of which this may be a window.
  Fit sizes(Size picture, double scale) const;
  Fit as_it_is(Size picture) const;
  // The size of the windows that a picture is cut into; the picture's own if it takes one pass.
  Size window(Size picture) const;

  Index stride;  // The sides of the network's input are multiples of it.
  Size size;
  double overlap;
  Index least_pixels, most_pixels;  // Of the training pictures.
  bool knows_range = true;

 private:
  enum Kind { kResize, kPad, kNative } kind_;
  double trained_scale_, scale_;
  Index windows_above_, window_side_;
  bool automatic_ = false, chosen_ = false;
};

// The taps of Pillow's bilinear resize, which averages over all inputs when it shrinks.
class PictureAxis {
 public:
  ByteTaps taps(Index from, Index to);

 private:
  Index from_ = 0, to_ = 0, width_ = 0;
  std::vector<int32_t> first_, weights_;
};

// Taps that upsample `size` logits by `factor`, and resize the first `content` to `target`.
class LogitAxis {
 public:
  Taps taps(Index size, Index factor, Index content, Index target);

 private:
  Size from_{0, 0}, to_{0, 0};
  std::vector<int32_t> first_;
  std::vector<float> weights_;
};

// Where windows start along an axis, and their weights, which add up to 1 everywhere.
class WindowAxis {
 public:
  void lay_out(Index length, Index side, double overlap);
  Index count() const { return starts_.size() - 1; }
  Index start(Index i) const { return starts_[i]; }  // After the last window, the length.
  const float* weights(Index i);                     // They last until the next call.

 private:
  float tent(Index i) const { return std::min<Index>(i + 1, weights_.size() - i); }
  std::vector<Index> starts_;
  std::vector<float> totals_, weights_;
};

}  // namespace hyperseg
