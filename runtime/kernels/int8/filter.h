// One output row of a depth-wise convolution. A lane holds four neighbouring pixels of one channel,
// so one dot product applies up to four taps: 4.5 of them an output for 3 x 3, and 10 for 5 x 5.
#pragma once

#include "product.h"

namespace hyperseg::HYPERSEG_ISA {

constexpr Index kTapRowBytes = 4 * 2 * 4 * kBlock;  // Of one row of `ByteFilter::taps`.

// Input rows as `ToFilter` writes them. Each starts at the quad that holds the first output's
// first tap, which is the padding's if the window has any.
struct FilterInput {
  const uint8_t* row[5];
  Index stride;
};

struct FilterOutput {
  uint8_t* data;  // Tiles, from channel 0 on.
  Index stride, width;
  int32_t* totals;  // If given, each channel's bytes are added to it.
};

// The first tap of output 0 is pixel kLead of the input.
template <int kSize, int kStride, int kLead, int kQuads, bool kSilu>
NEVER_INLINE void filter_quads(const FilterInput& in, const ByteFilter& filter, Range channels,
                               Range quads, const FilterOutput out) {
  constexpr int kInputs = (kLead + (4 * kQuads - 1) * kStride + kSize - 1) / 4 + 1;
  const Finish finish = filter.finish;
  const int8_t* all_taps = filter.taps;
  Index offset = 0;
  for (Index c = channels.begin; c < channels.end; c += kLanes, offset += in.stride) {
    const Requantiser<kSilu> requantise(finish, c);
    IntVec total{};
    for (Index q = quads.begin; q < quads.end; q += kQuads) {
      IntVec sums[kQuads][4];
      UNROLL for (int p = 0; p < 4 * kQuads; ++p) sums[p / 4][p % 4] = load_ints(finish.bias + c);
      const int8_t* taps = all_taps + weights_at(c, 8 * kSize);
      _Pragma("GCC unroll 1") for (int ky = 0; ky < kSize; ++ky, taps += kTapRowBytes) {
        Bytes x[kInputs];
        UNROLL for (int i = 0; i < kInputs; ++i) x[i] =
            operand(load_ints(in.row[ky] + offset + (q * kStride + i) * kVectorBytes));
        UNROLL for (int half = 0; half < 2; ++half) {
          UNROLL for (int p = 0; p < 4 * kQuads; ++p) {
            const int first = kLead + p * kStride, shift = first % 4;
            if (half && shift + kSize <= 4) continue;
            sums[p / 4][p % 4] = dot(sums[p / 4][p % 4], x[first / 4 + half],
                                     load_ints(taps + (2 * shift + half) * 4 * kBlock));
          }
        }
      }
      UNROLL for (int i = 0; i < kQuads; ++i) {
        const Bytes y = requantise(sums[i]);
        store_ints(out.data + (q + i) * out.stride + 4 * c, y);
        if (out.totals) {
          const Index missing = std::max<Index>(0, 4 * (q + i + 1) - out.width);
          total = dot<true>(total, operand(swap_axes(y)), Bytes{} + (0x01010101 >> 8 * missing));
        }
      }
    }
    if (out.totals) store_ints(out.totals + c, load_ints(out.totals + c) + total);
  }
}

template <int kSize, int kStride, int kLead, bool kSilu>
ALWAYS_INLINE void filter_row_as(const FilterInput& in, const ByteFilter& filter, Range channels,
                                 const FilterOutput& out) {
  constexpr int kQuads = kLanes == 16 ? 4 : 1;
  const Index quads = ceil_div(out.width, 4), whole = quads / kQuads * kQuads;
  if (whole)
    filter_quads<kSize, kStride, kLead, kQuads, kSilu>(in, filter, channels, {0, whole}, out);
  if (whole < quads)
    filter_quads<kSize, kStride, kLead, 1, kSilu>(in, filter, channels, {whole, quads}, out);
}

template <int kSize, int kStride, int kLead>
ALWAYS_INLINE void filter_row_as(const FilterInput& in, const ByteFilter& filter, Range channels,
                                 const FilterOutput& out) {
  filter.finish.gain ? filter_row_as<kSize, kStride, kLead, true>(in, filter, channels, out)
                     : filter_row_as<kSize, kStride, kLead, false>(in, filter, channels, out);
}

// The totals lack `kOperandOffset` for each pixel.
inline void filter_row(const FilterInput& in, const ByteFilter& filter, Range channels,
                       const FilterOutput& out) {
  const Window w = filter.window;
  if (w.size == 3 && w.stride == 1) {
    w.before ? filter_row_as<3, 1, 3>(in, filter, channels, out)
             : filter_row_as<3, 1, 0>(in, filter, channels, out);
  } else if (w.size == 3) {
    w.before ? filter_row_as<3, 2, 3>(in, filter, channels, out)
             : filter_row_as<3, 2, 0>(in, filter, channels, out);
  } else if (w.stride == 1) {
    filter_row_as<5, 1, 2>(in, filter, channels, out);
  } else {
    w.before == 1 ? filter_row_as<5, 2, 3>(in, filter, channels, out)
                  : filter_row_as<5, 2, 2>(in, filter, channels, out);
  }
}

}  // namespace hyperseg::HYPERSEG_ISA
