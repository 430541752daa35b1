// One output row of a depthwise convolution. A lane holds four neighbouring pixels of one channel,
// so one dot product applies up to four taps: 4.5 of them an output for 3 x 3, and 10 for 5 x 5.
// Where products are 16 bits wide it holds two, which takes 6 and 15 of those. Plain NEON applies
// one tap at a time.
#pragma once

#include "gemm.h"

namespace hyperseg::HYPERSEG_ISA {

// The k-groups in one row of `Int8Depthwise::taps`.
constexpr Index tap_row(Index size) { return kLanePixels * tap_lanes(size, kLanePixels); }

// Input rows as `DepthwiseEpilogue` writes them. Each starts at the quad that holds the first
// output's first tap, which is the padding's if the window has any.
struct Int8DepthwiseRows {
  const uint8_t* row[5];
  Index stride;
};

struct Int8DepthwiseOutput {
  uint8_t* data;  // An `Int8Image`, from channel 0 on.
  Index stride, width;
  int32_t* totals;  // If given, each channel's bytes are added to it.
  Index ahead = 0;  // With `totals`, the bytes to the next row, which is prefetched.
};

// Adds one row of taps to the sums. The first tap of output 0 is pixel kLead of `in`.
template <int kSize, int kStride, int kLead, int kQuads>
ALWAYS_INLINE void add_tap_row(const uint8_t* in, const int8_t* taps, IntVec (&sums)[kQuads][4]) {
  constexpr int kLast = (kLead + (4 * kQuads - 1) * kStride + kSize - 1) / kLanePixels;
  // The taps that output p applies to lane `part` of those that its window touches.
  const auto taps_of = [&](int p, int part) INLINE_LAMBDA {
    const int shift = (kLead + p * kStride) % kLanePixels;
    return load_ints(taps + (shift * tap_lanes(kSize, kLanePixels) + part) * 4 * kChannelBlock);
  };
#if defined(HYPERSEG_PAIRED_TAPS)
  UNROLL for (int i = kLead / 2; i <= kLast; ++i) {
    const ShortVec pair = pixel_pair(in + i / 2 * kVectorBytes, i % 2);
    UNROLL for (int p = 0; p < 4 * kQuads; ++p) {
      const int part = i - (kLead + p * kStride) / 2;
      if (part < 0 || part > kSize / 2) continue;
      keep_order(sums[p / 4][p % 4] += dot_shorts(pair, (ShortVec)taps_of(p, part)));
    }
  }
#elif defined(HYPERSEG_SINGLE_TAPS)
  UNROLL for (int i = kLead; i <= kLast; ++i) {
    const ShortVec pair = pixel_pair(load_ints(in + i / 4 * kVectorBytes), i / 2 % 2);
    UNROLL for (int tap = 0; tap < kSize; ++tap) {
      const int from = i - kLead - tap, p = from / kStride;
      if (from < 0 || from % kStride || p >= 4 * kQuads) continue;
      sums[p / 4][p % 4] = add_tap(sums[p / 4][p % 4], pair, i % 2, taps_of(p, tap));
    }
  }
#else
  ByteVec x[kLast + 1];
  UNROLL for (int i = 0; i <= kLast; ++i) x[i] = dot_operand(load_ints(in + i * kVectorBytes));
  UNROLL for (int part = 0; part < 2; ++part) {
    UNROLL for (int p = 0; p < 4 * kQuads; ++p) {
      const int first = kLead + p * kStride;
      if (part && first % 4 + kSize <= 4) continue;
      sums[p / 4][p % 4] = dot(sums[p / 4][p % 4], x[first / 4 + part], taps_of(p, part));
    }
  }
#endif
}

template <int kSize, int kStride, int kLead, int kQuads, bool kSilu>
NEVER_INLINE void depthwise_microkernel(const Int8DepthwiseRows& in, const Int8Depthwise& params,
                                        Range channels, Range quads,
                                        const Int8DepthwiseOutput out) {
  constexpr Index kRowBytes = tap_row(kSize) * 4 * kChannelBlock;
  constexpr int kUnrolled = kLanePixels == 2 && kQuads > 1 && kSize == 3 ? 3 : 1;
  const RequantParams requant = params.requant;
  const int8_t* all_taps = params.taps;
  Index offset = 0;
  for (Index c = channels.begin; c < channels.end; c += kLanes, offset += in.stride) {
    const Requantiser<kSilu> requantise(requant, c);
    const int8_t* taps = all_taps + weights_at(c, kSize * tap_row(kSize));
    const auto add_bytes = [](IntVec sum, ByteVec quad, int32_t counted) INLINE_LAMBDA {
      return dot<true>(sum, dot_operand(transpose_4x4(quad)), ByteVec{} + counted);
    };
    IntVec total{};
    uint8_t* to = out.data + quads.begin * out.stride + 4 * c;
    for (Index q = quads.begin; q < quads.end; q += kQuads) {
      IntVec sums[kQuads][4];
      UNROLL for (int p = 0; p < 4 * kQuads; ++p) sums[p / 4][p % 4] = load_ints(requant.bias + c);
      _Pragma("GCC unroll 1") for (int first = 0; first < kSize; first += kUnrolled) {
        UNROLL for (int ky = first; ky < first + kUnrolled; ++ky) {
          add_tap_row<kSize, kStride, kLead>(in.row[ky] + offset + q * kStride * kVectorBytes,
                                             taps + ky * kRowBytes, sums);
        }
      }
      requantise(sums, [&](int, ByteVec y) INLINE_LAMBDA {
        store_ints(to, y);
        if (out.totals) total = add_bytes(total, y, 0x01010101), prefetch(to, out.ahead);
        to += out.stride;
      });
    }
    if (!out.totals) continue;
    if (const Index kept = out.width % 4; 4 * quads.end > out.width)
      total -= add_bytes(IntVec{}, load_ints(to - out.stride), 0x01010101u << 8 * kept);
    store_ints(out.totals + c, load_ints(out.totals + c) + total);
  }
}

template <int kSize, int kStride, int kLead, bool kSilu>
ALWAYS_INLINE void depthwise_row_fixed(const Int8DepthwiseRows& in, const Int8Depthwise& params,
                                       Range channels, const Int8DepthwiseOutput& out) {
  constexpr int kFit = kRegisters == 32 ? 4 : kLanePixels == 2 ? 2 : 1;
  constexpr int kQuads = kLanePixels == 1 ? kFit / kStride : kFit;  // So that a row is unrolled.
  const Index quads = ceil_div(out.width, 4), whole = quads / kQuads * kQuads;
  if (whole)
    depthwise_microkernel<kSize, kStride, kLead, kQuads, kSilu>(in, params, channels, {0, whole},
                                                                out);
  if (whole < quads)
    depthwise_microkernel<kSize, kStride, kLead, 1, kSilu>(in, params, channels, {whole, quads},
                                                           out);
}

template <int kSize, int kStride, int kLead>
ALWAYS_INLINE void depthwise_row_fixed(const Int8DepthwiseRows& in, const Int8Depthwise& params,
                                       Range channels, const Int8DepthwiseOutput& out) {
  params.requant.gain
      ? depthwise_row_fixed<kSize, kStride, kLead, true>(in, params, channels, out)
      : depthwise_row_fixed<kSize, kStride, kLead, false>(in, params, channels, out);
}

// The totals lack `kOperandOffset` for each pixel.
inline void depthwise_row(const Int8DepthwiseRows& in, const Int8Depthwise& params, Range channels,
                          const Int8DepthwiseOutput& out) {
  const ConvWindow w = params.window;
  if (w.size == 3 && w.stride == 1) {
    w.pad_before ? depthwise_row_fixed<3, 1, 3>(in, params, channels, out)
                 : depthwise_row_fixed<3, 1, 0>(in, params, channels, out);
  } else if (w.size == 3) {
    w.pad_before ? depthwise_row_fixed<3, 2, 3>(in, params, channels, out)
                 : depthwise_row_fixed<3, 2, 0>(in, params, channels, out);
  } else if (w.stride == 1) {
    depthwise_row_fixed<5, 1, 2>(in, params, channels, out);
  } else {
    w.pad_before == 1 ? depthwise_row_fixed<5, 2, 3>(in, params, channels, out)
                      : depthwise_row_fixed<5, 2, 2>(in, params, channels, out);
  }
}

}  // namespace hyperseg::HYPERSEG_ISA
