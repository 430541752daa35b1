// One output row of a depthwise convolution, with a vector of channels in each register.
#pragma once

#include "activation.h"

namespace hyperseg::HYPERSEG_ISA {

constexpr int kMaxKernelSize = 5;

// Padded input rows, each [columns][chunk], where the chunk is whole vectors.
struct DepthwiseRows {
  const float* row[kMaxKernelSize];
  Index chunk;
};

struct DepthwiseParams {
  Index size, stride, channels;
  const float* taps;  // [size * size][padded(channels)]
  const float* bias = nullptr;
  Activation activation = Activation::kNone;
};

// Packs `channels` of a [size][size][all] kernel into the layout of `DepthwiseParams::taps`.
inline void pack_depthwise_weights(const float* kernel, Index size, Index all, Range channels,
                                   float* taps) {
  for (Index tap = 0; tap < size * size; ++tap) {
    copy_padded(kernel + tap * all + channels.begin, channels.size(),
                taps + tap * padded(channels.size()));
  }
}

// kPixels neighbouring outputs at a time, so that each input is loaded once for all of them.
template <int kSize, int kStride, int kPixels>
NEVER_INLINE void depthwise_microkernel(const DepthwiseRows& in, const DepthwiseParams params,
                                        Range pixels, float* out, Index out_stride, float* total) {
  const Index chunk = in.chunk;
  for (Index x = pixels.begin; x < pixels.end; x += kPixels) {
    for (Index c = 0; c < params.channels; c += kLanes) {
      const int n = active_lanes(params.channels - c);
      Vec sum[kPixels];
      const Vec bias = params.bias ? load(params.bias + c, n) : Vec{};
      UNROLL for (int p = 0; p < kPixels; ++p) sum[p] = bias;
      const float* taps = params.taps + c;
      _Pragma("GCC unroll 1") for (int ky = 0; ky < kSize; ++ky) {
        Vec tap[kSize];
        UNROLL for (int kx = 0; kx < kSize; ++kx, taps += chunk) tap[kx] = load(taps);
        const float* source = in.row[ky] + x * kStride * chunk + c;
        UNROLL for (int i = 0; i < (kPixels - 1) * kStride + kSize; ++i, source += chunk) {
          const Vec value = load(source);
          UNROLL for (int kx = 0; kx < kSize; ++kx) {
            const int p = (i - kx) / kStride;
            if (i >= kx && (i - kx) % kStride == 0 && p < kPixels) sum[p] += value * tap[kx];
          }
        }
      }
      dispatch_activation(params.activation, [&](auto activate) INLINE_LAMBDA {
        Vec together{};
        float* target = out + x * out_stride + c;
        UNROLL for (int p = 0; p < kPixels; ++p, target += out_stride) {
          const Vec y = activate(sum[p]);
          prefetch(target, 2 * kPixels * out_stride);
          store(target, y, n);
          together += y;
        }
        if (total) store(total + c, load(total + c, n) + together, n);
      });
    }
  }
}

// Calls `body` with the size and the stride as compile-time constants.
template <typename Body>
ALWAYS_INLINE void dispatch_depthwise(Index size, Index stride, Body&& body) {
  const auto with_stride = [&](auto fixed) {
    stride == 1 ? body(fixed, std::integral_constant<int, 1>())
                : body(fixed, std::integral_constant<int, 2>());
  };
  size == 3 ? with_stride(std::integral_constant<int, 3>())
            : with_stride(std::integral_constant<int, 5>());
}

// Writes `width` pixels, `out_stride` apart, and adds them to `total` per channel if it is given.
inline void depthwise_row(const DepthwiseRows& in, const DepthwiseParams& params, Index width,
                          float* out, Index out_stride, float* total = nullptr) {
  dispatch_depthwise(params.size, params.stride, [&](auto size, auto stride) {
    constexpr int kSize = decltype(size)::value, kStride = decltype(stride)::value;
    const Index by_8 = width / 8 * 8, by_4 = width / 4 * 4;
    if (by_8)
      depthwise_microkernel<kSize, kStride, 8>(in, params, {0, by_8}, out, out_stride, total);
    if (by_4 > by_8)
      depthwise_microkernel<kSize, kStride, 4>(in, params, {by_8, by_4}, out, out_stride, total);
    if (width > by_4)
      depthwise_microkernel<kSize, kStride, 1>(in, params, {by_4, width}, out, out_stride, total);
  });
}

}  // namespace hyperseg::HYPERSEG_ISA
