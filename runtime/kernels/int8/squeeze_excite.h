// Squeeze-excite. Its floats are added in one fixed order, so that every build rounds alike.
#pragma once

#include "gemm.h"

namespace hyperseg::HYPERSEG_ISA {

// exp(-x) is a quadratic of x / 256, squared eight times.
ALWAYS_INLINE Vec reproducible_sigmoid(Vec x) {
  const Vec t = clamp_max(clamp_min(x, splat(-30)), splat(30)) * (-1.0f / 256);
  Vec e = 1.0f + t * (1.0f + t * 0.5f);
  UNROLL for (int i = 0; i < 8; ++i) e *= e;
  return 1.0f / (1.0f + e);
}

// The matrix is read once, in the order that it is stored.
inline void gemv(const float* x, Index inputs, Layer layer, Index outputs, float* out) {
  copy_padded(layer.bias, outputs, out);
  for (Index first = 0; first < inputs; first += 8) {
    for (Index c = 0; c < outputs; c += kLanes) {
      Vec sum = load(out + c);
      for (Index k = first; k < std::min(first + 8, inputs); ++k)
        sum += x[k] * load(layer.kernel + k * outputs + c, active_lanes(outputs - c));
      store(out + c, sum);
    }
  }
}

// Gives each channel's scale factor, in 256ths, from the mean of its bytes.
inline void squeeze_excite(const Int8SqueezeExcite& se, const float* means, Index channels,
                           int32_t* factors) {
  const Scratch bottleneck(padded(se.squeezed)), logits(padded(channels));
  gemv(means, channels, se.squeeze, se.squeezed, bottleneck);
  for (Index c = 0; c < se.squeezed; c += kLanes)
    store(bottleneck + c, load(bottleneck + c) * reproducible_sigmoid(load(bottleneck + c)));
  gemv(bottleneck, se.squeezed, se.excite, channels, logits);
  for (Index c = 0; c < channels; c += kLanes)
    store_ints(factors + c,
               round_to_int(reproducible_sigmoid(load(logits + c)) * load(se.ratio + c)));
}

inline void scale_channels(const Int8SqueezeExcite& se, const int32_t* factors, Index channels,
                           const Quads x, uint8_t* out) {
  const int32_t *zero_points = se.zero_points, *new_zero_points = se.new_zero_points;
  for (Index first = 0; first < x.count; first += 4) {  // Few enough streams to be prefetched.
    const Index end = std::min(first + 4, x.count) * x.stride;
    for (Index c = 0; c < channels; c += kLanes) {
      const ShortVec zero_point = for_two_pixels(zero_points + c),
                     factor = for_two_pixels(factors + c);
      const ShortVec new_zero_point = for_two_pixels(new_zero_points + c);
      const auto scaled = [&](ShortVec v) INLINE_LAMBDA {
        return mul_q15((v - zero_point) * 128, factor) + new_zero_point;
      };
      for (Index at = first * x.stride + 4 * c; at < end; at += x.stride) {
        const ByteVec v = load_ints(x.data + at);
        store_ints(out + at, pack_u8(scaled(widen_low(v)), scaled(widen_high(v))));
      }
    }
  }
}

}  // namespace hyperseg::HYPERSEG_ISA
