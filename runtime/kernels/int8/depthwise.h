// One output row of a depthwise convolution. A lane holds four neighbouring pixels of one channel,
// so one dot product applies up to four taps: 4.5 of them an output for 3 x 3, and 10 for 5 x 5.
#pragma once

#include "gemm.h"

namespace hyperseg::HYPERSEG_ISA {

constexpr Index kTapRowBytes = 4 * 2 * 4 * kChannelBlock;  // Of one row of `Int8Depthwise::taps`.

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
};

// The first tap of output 0 is pixel kLead of the input.
template <int kSize, int kStride, int kLead, int kQuads, bool kSilu>
NEVER_INLINE void depthwise_microkernel(const Int8DepthwiseRows& in, const Int8Depthwise& params,
                                        Range channels, Range quads,
                                        const Int8DepthwiseOutput out) {
  constexpr int kInputs = (kLead + (4 * kQuads - 1) * kStride + kSize - 1) / 4 + 1;
  const RequantParams requant = params.requant;
  const int8_t* all_taps = params.taps;
  Index offset = 0;
  for (Index c = channels.begin; c < channels.end; c += kLanes, offset += in.stride) {
    const Requantiser<kSilu> requantise(requant, c);
    IntVec total{};
    for (Index q = quads.begin; q < quads.end; q += kQuads) {
      IntVec sums[kQuads][4];
      UNROLL for (int p = 0; p < 4 * kQuads; ++p) sums[p / 4][p % 4] = load_ints(requant.bias + c);
      const int8_t* taps = all_taps + weights_at(c, 8 * kSize);
      _Pragma("GCC unroll 1") for (int ky = 0; ky < kSize; ++ky, taps += kTapRowBytes) {
        ByteVec x[kInputs];
        UNROLL for (int i = 0; i < kInputs; ++i) x[i] =
            dot_operand(load_ints(in.row[ky] + offset + (q * kStride + i) * kVectorBytes));
        UNROLL for (int half = 0; half < 2; ++half) {
          UNROLL for (int p = 0; p < 4 * kQuads; ++p) {
            const int first = kLead + p * kStride, shift = first % 4;
            if (half && shift + kSize <= 4) continue;
            sums[p / 4][p % 4] = dot(sums[p / 4][p % 4], x[first / 4 + half],
                                     load_ints(taps + (2 * shift + half) * 4 * kChannelBlock));
          }
        }
      }
      UNROLL for (int i = 0; i < kQuads; ++i) {
        const ByteVec y = requantise(sums[i]);
        store_ints(out.data + (q + i) * out.stride + 4 * c, y);
        if (out.totals) {
          const Index missing = std::max<Index>(0, 4 * (q + i + 1) - out.width);
          total = dot<true>(total, dot_operand(transpose_4x4(y)),
                            ByteVec{} + (0x01010101 >> 8 * missing));
        }
      }
    }
    if (out.totals) store_ints(out.totals + c, load_ints(out.totals + c) + total);
  }
}

template <int kSize, int kStride, int kLead, bool kSilu>
ALWAYS_INLINE void depthwise_row_fixed(const Int8DepthwiseRows& in, const Int8Depthwise& params,
                                       Range channels, const Int8DepthwiseOutput& out) {
  constexpr int kQuads = kLanes == 16 ? 4 : 1;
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
