// Integer SIMD and requantisation. Narrowing and widening work within each 128 bits, as
// x86's instructions do. No float here may be fused into a multiply-add, since not every CPU has
// one, and sums may wrap: the build turns the first off and the second on.
//
// The file in isa/ that has the build's name defines:
// - `dot(sum, x, weights)`: sum + the four products of each lane's activations and weights. The
//   activations are `dot_operand`s, which are `kOperandOffset` less.
// - `kTileQuads` and `kTileVectors`, the GEMM's tile, and `kPairsMatter`: whether `dot<true>`,
//   which takes only paired weights, is any faster.
// - If its products are 16 bits wide, `HYPERSEG_SHORT_PRODUCTS`, with what avx2.h has for them.
// - If it multiplies only shorts, `HYPERSEG_WIDENED_OPERANDS`, with what wasm_simd.h has for that.
// - If it multiplies a whole quad at a time, `HYPERSEG_QUAD_PRODUCTS`, with `add_quad_products`,
//   the GEMM's inner loop, and `arrange_vector`, which puts weights into the order that it reads.
// - If a depthwise convolution should apply one tap at a time, `HYPERSEG_SINGLE_TAPS`, with what
//   neon.h has for that. If two, `HYPERSEG_PAIRED_TAPS`, with `pair_pixels` and `pixel_pair`.
// - The conversions, packs and shuffles that this file uses.
#pragma once

#include "layers.h"

#define QUOTED(text) #text
// clang-format off
#define ISA_HEADER(name) QUOTED(isa/name.h)
// clang-format on
#include ISA_HEADER(HYPERSEG_ISA)

namespace hyperseg::HYPERSEG_ISA {

// One value for each channel, laid out as half of a quad.
ALWAYS_INLINE ShortVec for_two_pixels(const int32_t* values) {
  return pack_i16(load_ints(values), load_ints(values));
}

// Pixel p of a quad after `transpose_4x4`, with a channel in each lane.
ALWAYS_INLINE IntVec byte_of(ByteVec x, int p) { return (IntVec)((UintVec)x >> 8 * p) & 255; }

// A depthwise convolution reads quads with four pixels in a lane, unless it picks pairs out of
// them. This turns a quad of an image into one of those.
#if defined(HYPERSEG_PAIRED_TAPS)
constexpr int kLanePixels = 2;
#elif defined(HYPERSEG_SINGLE_TAPS)
constexpr int kLanePixels = 1;
#else
constexpr int kLanePixels = 4;
#endif
ALWAYS_INLINE ByteVec for_depthwise(ByteVec quad) {
#if defined(HYPERSEG_PAIRED_TAPS)
  return pair_pixels(quad);
#else
  return kLanePixels == 4 ? transpose_4x4(quad) : quad;
#endif
}

// SiLU in 256ths, as relu(x) - |x| * sigmoid(-|x|). The sigmoid is the square of a cubic,
// fitted so that the result is within 0.005 before rounding. Each step waits for the one before,
// for longer than a CPU looks ahead, so several vectors take their steps together.
template <int kCount>
ALWAYS_INLINE void silu(ShortVec (&x)[kCount]) {
  const ShortVec zero{};
  ShortVec size[kCount], u[kCount], y[kCount];
  UNROLL for (int i = 0; i < kCount; ++i) {
    size[i] = x[i] < 0 ? -x[i] : x[i];
    const ShortVec left = 2047 - size[i];
    u[i] = (left > 0 ? left : zero) * 16;
  }
  UNROLL for (int i = 0; i < kCount; ++i) y[i] = mul_q15(u[i], zero + 22184);
  UNROLL for (int i = 0; i < kCount; ++i) y[i] = mul_q15(u[i], y[i] - 2516);
  UNROLL for (int i = 0; i < kCount; ++i) y[i] = mul_q15(u[i], y[i] + 4544);
  UNROLL for (int i = 0; i < kCount; ++i) y[i] = mul_q15(y[i], y[i]);
  UNROLL for (int i = 0; i < kCount; ++i) y[i] = mul_q15(y[i], size[i]);
  UNROLL for (int i = 0; i < kCount; ++i) x[i] = (x[i] > 0 ? x[i] : zero) - y[i];
}

// Requantises the int32 accumulators of quads, for one vector of channels, to uint8.
template <bool kSilu>
class Requantiser {
 public:
  ALWAYS_INLINE Requantiser(const RequantParams& requant, Index c)
      : scale_(load(requant.scale + c)) {
    if (kSilu)
      gain_ = for_two_pixels(requant.gain + c), offset_ = for_two_pixels(requant.offset + c);
  }

  // Calls `use(i, bytes)` for each quad.
  template <int kQuads, typename Use>
  ALWAYS_INLINE void operator()(const IntVec (&sums)[kQuads][4], const Use& use) const {
    constexpr int kTogether = kQuads % 2 ? 1 : 2;
    UNROLL for (int first = 0; first < kQuads; first += kTogether) {
      ShortVec x[2 * kTogether];
      UNROLL for (int i = 0; i < 2 * kTogether; ++i) {
        const IntVec* two = sums[first + i / 2] + i % 2 * 2;
        x[i] = pack_i16(round_to_int(to_floats(two[0]) * scale_),
                        round_to_int(to_floats(two[1]) * scale_));
      }
      if constexpr (kSilu) {
        silu(x);
        UNROLL for (int i = 0; i < 2 * kTogether; ++i) x[i] = mul_q15(x[i], gain_) + offset_;
      }
      UNROLL for (int i = 0; i < kTogether; ++i) use(first + i, pack_u8(x[2 * i], x[2 * i + 1]));
    }
  }

 private:
  Vec scale_;
  ShortVec gain_{}, offset_{};
};

}  // namespace hyperseg::HYPERSEG_ISA
