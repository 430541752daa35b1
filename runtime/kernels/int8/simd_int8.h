// Integer SIMD and requantisation. Narrowing and widening work within each 128 bits, as
// x86's instructions do. No float here may be fused into a multiply-add, since not every CPU has
// one, and sums may wrap: the build turns the first off and the second on.
//
// The file in isa/ that has the build's name defines:
// - `dot(sum, x, weights)`: sum + the four products of each lane's activations and weights. The
//   activations are `dot_operand`s, which are `kOperandOffset` less.
// - `kTileQuads` and `kTileVectors`, the GEMM's tile, and `kPairsMatter`: whether `dot<true>`,
//   which takes only paired weights, is any faster.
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

// SiLU in 256ths, as relu(x) - |x| * sigmoid(-|x|). The sigmoid is the square of a cubic,
// fitted so that the result is within 0.005 before rounding.
ALWAYS_INLINE ShortVec silu(ShortVec x) {
  const ShortVec zero{}, size = x < 0 ? -x : x, left = 2047 - size;
  const ShortVec u = (left > 0 ? left : zero) * 16;
  const ShortVec root = mul_q15(u, mul_q15(u, mul_q15(u, zero + 22184) - 2516) + 4544);
  return (x > 0 ? x : zero) - mul_q15(size, mul_q15(root, root));
}

// Requantises the int32 accumulators of a quad, for one vector of channels, to uint8.
template <bool kSilu>
class Requantiser {
 public:
  ALWAYS_INLINE Requantiser(const RequantParams& requant, Index c)
      : scale_(load(requant.scale + c)) {
    if (kSilu)
      gain_ = for_two_pixels(requant.gain + c), offset_ = for_two_pixels(requant.offset + c);
  }
  ALWAYS_INLINE ByteVec operator()(const IntVec (&sums)[4]) const {
    return pack_u8(half(sums[0], sums[1]), half(sums[2], sums[3]));
  }

 private:
  ALWAYS_INLINE ShortVec half(IntVec a, IntVec b) const {
    const ShortVec x =
        pack_i16(round_to_int(to_floats(a) * scale_), round_to_int(to_floats(b) * scale_));
    return kSilu ? mul_q15(silu(x), gain_) + offset_ : x;
  }
  Vec scale_;
  ShortVec gain_{}, offset_{};
};

}  // namespace hyperseg::HYPERSEG_ISA
