// Plain NEON, which every AArch64 CPU has. It multiplies eight bytes, or four shorts, at a time.
#pragma once

#include "arm.h"

#define HYPERSEG_SINGLE_TAPS

namespace hyperseg::HYPERSEG_ISA {

// It has no product of an unsigned and a signed byte.
constexpr int kOperandOffset = 128;
ALWAYS_INLINE ByteVec dot_operand(ByteVec x) { return (ByteVec)((UintVec)x ^ 0x80808080); }

// Each lane's first two bytes go to the low half, and its last two to the high half.
ALWAYS_INLINE int8x16_t split_pairs(ByteVec x) {
  return (int8x16_t)SHUFFLE(ShortVec, (ShortVec)x, (ShortVec)x, 0, 2, 4, 6, 1, 3, 5, 7);
}

template <bool kPaired = false>
ALWAYS_INLINE IntVec dot(IntVec sum, ByteVec x, ByteVec weights) {
  const int8x16_t a = split_pairs(x), b = split_pairs(weights);
  const int32x4_t half = vpadalq_s16((int32x4_t)sum, vmull_s8(vget_low_s8(a), vget_low_s8(b)));
  return (IntVec)vpadalq_s16(half, vmull_high_s8(a, b));
}

// The GEMM adds two products in 16 bits before it widens them. Twice -128 * -128 would overflow, so
// it subtracts (127 - x) * weight for the second. That is one weight too much, which the bias
// loses.
ALWAYS_INLINE void arrange_vector(int8_t* weights, Index k_groups, IntVec& bias) {
  for (; k_groups > 0; --k_groups, weights += kGroupBytes) {
    bias -= dot(IntVec{}, ByteVec{} + 0x01010000, load_ints(weights));
    vst1q_s8(weights, split_pairs(load_ints(weights)));
  }
}

template <int kVectors>
ALWAYS_INLINE void add_quad_products(IntVec (&sums)[kVectors][4], const uint8_t* quad,
                                     const int8_t* weights, Index k_groups) {
  const uint8_t* end = quad + 16 * k_groups;
  do {
    const ByteVec x = load_ints(quad) ^ 0x7f7f8080;
    int8x16_t pixels[4];  // Each in every lane, with its pairs split.
    UNROLL for (int p = 0; p < 4; ++p) {
      const ShortVec from =
          ShortVec{0, 0, 0, 0, 0x202, 0x202, 0x202, 0x202} + int16_t(0x100 + 0x404 * p);
      pixels[p] = vqtbl1q_s8((int8x16_t)x, (uint8x16_t)from);
    }
    UNROLL for (int v = 0; v < kVectors; ++v) {
      const int8x16_t w = vld1q_s8(weights + v * kVectorBytes);
      UNROLL for (int p = 0; p < 4; ++p) {
        const int16x8_t first = vmull_s8(vget_low_s8(pixels[p]), vget_low_s8(w));
        __asm__("sadalp %0.4s, %1.8h" : "+w"(sums[v][p]) : "w"(vmlsl_high_s8(first, pixels[p], w)));
      }
    }
    weights += kGroupBytes;
  } while ((quad += 16) < end);
}

// Pixels 0 and 1 of a quad, or 2 and 3, as shorts that are `kOperandOffset` less.
ALWAYS_INLINE ShortVec pixel_pair(ByteVec quad, int half) {
  const uint8x16_t x = (uint8x16_t)quad, offset = vdupq_n_u8(kOperandOffset);
  return (ShortVec)(half ? vsubl_high_u8(x, offset)
                         : vsubl_u8(vget_low_u8(x), vget_low_u8(offset)));
}

// Adds the products of one pixel of a pair with the short at the start of each lane of `taps`.
ALWAYS_INLINE IntVec add_tap(IntVec sum, ShortVec pair, int pixel, IntVec taps) {
  const int16x8_t x = (int16x8_t)pair, w = vuzp1q_s16((int16x8_t)taps, (int16x8_t)taps);
  if (pixel) {
    __asm__("smlal2 %0.4s, %1.8h, %2.8h" : "+w"(sum) : "w"(x), "w"(w));
  } else {
    __asm__("smlal %0.4s, %1.4h, %2.4h" : "+w"(sum) : "w"(x), "w"(w));
  }
  return sum;
}

}  // namespace hyperseg::HYPERSEG_ISA
