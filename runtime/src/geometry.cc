#include "geometry.h"

#include <cmath>

namespace hyperseg {
namespace {

constexpr double kMinScale = 1e-9;
constexpr Index kMaxExactInteger = Index{1} << 53;
// Before files stored a range, models of large images got this size, whatever the images' was.
constexpr Size kFormerWindow{768, 768};

// Halves go to the even neighbour, as in Python.
Index rounded(double x) { return static_cast<Index>(std::nearbyint(x)); }

Size scaled(Size size, double factor) {
  return {std::max<Index>(1, rounded(size.height * factor)),
          std::max<Index>(1, rounded(size.width * factor))};
}

// Rounds up to 1..8, 10, 12, 14, 16, 20, 24, ... strides.
Index size_bucket(Index side, Index stride) {
  const Index cells = ceil_div(side, stride);
  Index step = 1;
  while (8 * step < cells) step *= 2;
  return round_up(cells, step) * stride;
}

// The pixel at or before a position, and the distance from it.
struct LinearSample {
  Index low;
  double fraction;
  LinearSample(double position, Index size) {
    const double clamped = std::clamp(position, 0.0, size - 1.0);
    low = static_cast<Index>(clamped), fraction = clamped - low;
  }
};

}  // namespace

Preprocessing::Preprocessing(const Json& json)
    : stride(json["stride"].integer(1, 32768)),
      size{json["size"].items(2, 2)[0].integer(1, HYPERSEG_MAX_SIDE),
           json["size"].items(2, 2)[1].integer(1, HYPERSEG_MAX_SIDE)},
      overlap(json["window_overlap"].number(0, 0.5)),
      kind_(static_cast<Kind>(json["fit"].choice({"resize", "pad", "native"}))),
      trained_scale_(json["scale"].number(kMinScale, HYPERSEG_MAX_SCALE)),
      scale_(trained_scale_),
      windows_above_(json["windows_above"].integer(1, kMaxInputPixels)),
      window_side_(json["window_side"].integer(32, 4096)) {
  require(size.height % stride == 0 && size.width % stride == 0 && size.pixels() <= kMaxInputPixels,
          "its input size is impossible");
  const Json *range = json.find("trained_pixels"), *automatic = json.find("auto_scale");
  automatic_ = automatic && automatic->boolean();
  if (range) {
    least_pixels = range->items(2, 2)[0].integer(1, kMaxExactInteger);
    most_pixels = range->items(2, 2)[1].integer(least_pixels, kMaxExactInteger);
  } else {
    require(!automatic_, "it has an automatic scale, but no range of sizes");
    const Size one = scaled(size, 1 / trained_scale_);
    least_pixels = most_pixels =
        static_cast<Index>(std::min<double>(1.0 * one.height * one.width, kMaxExactInteger));
    knows_range = size != kFormerWindow;
  }
}

void Preprocessing::choose_scale(double scale) {
  const bool automatic = scale == HYPERSEG_AUTO_SCALE;
  if (automatic && !knows_range) {
    throw Error(HYPERSEG_BAD_ARGUMENT,
                "the scale cannot be automatic: this model does not store its training pictures' "
                "sizes, and its size of 768x768 may be only a window. Give the scale as a number.");
  }
  if (!automatic && !(scale >= kMinScale && scale <= HYPERSEG_MAX_SCALE))
    throw Error(HYPERSEG_BAD_ARGUMENT, "the scale must be above 0 and up to 16, or automatic.");
  kind_ = kNative, chosen_ = true, automatic_ = automatic;
  scale_ = automatic ? trained_scale_ : scale;
}

double Preprocessing::scale_for(Size bitmap) const {
  if (kind_ != kNative) return 0;
  if (!automatic_) return scale_;
  const double nearest = std::clamp(bitmap.pixels(), least_pixels, most_pixels);
  return std::min<double>(scale_ * std::sqrt(nearest / bitmap.pixels()), HYPERSEG_MAX_SCALE);
}

hyperseg_size_verdict Preprocessing::judge(Size bitmap) const {
  if (kind_ != kNative) return HYPERSEG_SIZE_FINE;
  if (automatic_) return scale_for(bitmap) == scale_ ? HYPERSEG_SIZE_FINE : HYPERSEG_SIZE_RESCALED;
  if (chosen_ || (!knows_range && window(bitmap) != bitmap)) return HYPERSEG_SIZE_FINE;
  const double pixels = bitmap.pixels();
  const bool outside = pixels > 4.0 * most_pixels || 4 * pixels < least_pixels;
  return outside ? HYPERSEG_SIZE_FAR : HYPERSEG_SIZE_FINE;
}

ResizePad Preprocessing::resize_for(Size bitmap, double scale) const {
  ResizePad resize{size, size, kind_ != kPad, {}, {}};
  if (kind_ == kPad) {
    resize.content =
        scaled(bitmap,
               std::min({1.0, 1.0 * size.height / bitmap.height, 1.0 * size.width / bitmap.width}));
  } else if (kind_ == kNative) {
    resize.content = scaled(bitmap, scale);
    resize.canvas = {size_bucket(resize.content.height, stride),
                     size_bucket(resize.content.width, stride)};
  }
  if (resize.canvas.pixels() > kMaxInputPixels) {
    throw Error(HYPERSEG_TOO_LARGE, "the network's input would be " + describe(resize.canvas) +
                                        ", over the limit of " + std::to_string(kMaxInputPixels) +
                                        " pixels. Cut the image into tiles.");
  }
  return resize;
}

ResizePad Preprocessing::without_resize(Size bitmap) const {
  if (bitmap.height % stride || bitmap.width % stride || bitmap.pixels() > kMaxInputPixels) {
    throw Error(HYPERSEG_BAD_ARGUMENT,
                "the input is " + describe(bitmap) + ", but needs sides that are multiples of " +
                    std::to_string(stride) + ", and at most " + std::to_string(kMaxInputPixels) +
                    " pixels. Let predict fit it.");
  }
  return {bitmap, bitmap, false, {}, {}};
}

Size Preprocessing::window(Size bitmap) const {
  const double scale = scale_for(bitmap);
  if (kind_ != kNative) return bitmap;
  const Size input = scaled(bitmap, scale);
  if (1.0 * input.height * input.width <= windows_above_) return bitmap;
  const Index side = std::max<Index>(1, static_cast<Index>(window_side_ / scale));
  return {std::min(side, bitmap.height), std::min(side, bitmap.width)};
}

FixedPointTaps BitmapResizeAxis::taps(Index from, Index to) {
  if (from != to && (from != from_ || to != to_)) {
    const double scale = 1.0 * from / to, reach = std::max(scale, 1.0), slope = 1 / reach;
    const auto inputs = [&](Index i) {
      return Range{std::max<Index>(0, static_cast<Index>((i + 0.5) * scale - reach + 0.5)),
                   std::min(from, static_cast<Index>((i + 0.5) * scale + reach + 0.5))};
    };
    from_ = 0, width_ = 1;
    for (Index i = 0; i < to; ++i) width_ = std::max(width_, inputs(i).size());
    first_.resize(to), weights_.assign(to * width_, 0);
    for (Index i = 0; i < to; ++i) {
      const Range own = inputs(i);
      const auto tent = [&](Index x) {
        return std::max(0.0, 1 - std::abs((x - (i + 0.5) * scale + 0.5) * slope));
      };
      double total = 0;
      for (Index x = own.begin; x < own.end; ++x) total += tent(x);
      first_[i] = static_cast<int32_t>(std::min(own.begin, from - width_));
      for (Index x = own.begin; x < own.end; ++x) {
        weights_[i * width_ + x - first_[i]] =
            static_cast<int32_t>(0.5 + tent(x) / total * (1 << FixedPointTaps::kBits));
      }
    }
    from_ = from, to_ = to;
  }
  return {first_.data(), weights_.data(), width_};
}

ResizeTaps LogitResizeAxis::taps(Index size, Index factor, Index content, Index target) {
  if (from_ != Size{size, factor} || to_ != Size{content, target}) {
    from_ = {0, 0};
    first_.resize(target), weights_.resize(3 * target);
    for (Index i = 0; i < target; ++i) {
      const LinearSample near((i + 0.5) * content / target - 0.5, content);
      const Index first = LinearSample((near.low + 0.5) / factor - 0.5, size).low;
      double weights[3] = {};
      const auto add = [&](Index pixel, double share) {
        const LinearSample source((pixel + 0.5) / factor - 0.5, size);
        weights[source.low - first] += share * (1 - source.fraction);
        weights[source.low - first + 1] += share * source.fraction;
      };
      add(near.low, 1 - near.fraction);
      add(std::min(near.low + 1, content - 1), near.fraction);
      first_[i] = static_cast<int32_t>(first);
      for (int t = 0; t < 3; ++t) weights_[3 * i + t] = static_cast<float>(weights[t]);
    }
    from_ = {size, factor}, to_ = {content, target};
  }
  return {first_.data(), weights_.data(), target};
}

void SlidingWindowAxis::place_windows(Index length, Index side, double overlap) {
  const Index step = std::max<Index>(1, static_cast<Index>(side * (1 - overlap)));
  const Index gaps = ceil_div(length - side, step);
  starts_.clear(), totals_.assign(length, 0), weights_.resize(side);
  for (Index i = 0; i <= gaps; ++i) {
    starts_.push_back(i == gaps ? length - side : rounded(i * (1.0 * (length - side) / gaps)));
    for (Index x = 0; x < side; ++x) totals_[starts_.back() + x] += tent(x);
  }
  starts_.push_back(length);
}

const float* SlidingWindowAxis::weights(Index i) {
  for (size_t x = 0; x < weights_.size(); ++x) weights_[x] = tent(x) / totals_[starts_[i] + x];
  return weights_.data();
}

}  // namespace hyperseg
