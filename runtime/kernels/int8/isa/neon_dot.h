// NEON with the dot product extension.
#pragma once

#include "arm.h"

namespace hyperseg::HYPERSEG_ISA {

// It has no product of an unsigned and a signed byte.
constexpr int kOperandOffset = 128;
ALWAYS_INLINE ByteVec dot_operand(ByteVec x) { return (ByteVec)((UintVec)x ^ 0x80808080); }

template <bool kPaired = false>
ALWAYS_INLINE IntVec dot(IntVec sum, ByteVec x, ByteVec weights) {
  __asm__("sdot %0.4s, %1.16b, %2.16b" : "+w"(sum) : "w"(x), "w"(weights));
  return sum;
}

ALWAYS_INLINE void arrange_vector(int8_t*, Index, IntVec&) {}

template <int kVectors>
ALWAYS_INLINE void add_quad_products(IntVec (&sums)[kVectors][4], const uint8_t* quad,
                                     const int8_t* weights, Index k_groups) {
  const uint8_t* end = quad + 16 * k_groups;
  do {
    const int8x16_t x = (int8x16_t)dot_operand(load_ints(quad));
    UNROLL for (int v = 0; v < kVectors; ++v) {
      const int8x16_t w = vld1q_s8(weights + v * kVectorBytes);
      __asm__("sdot %0.4s, %1.16b, %2.4b[0]" : "+w"(sums[v][0]) : "w"(w), "w"(x));
      __asm__("sdot %0.4s, %1.16b, %2.4b[1]" : "+w"(sums[v][1]) : "w"(w), "w"(x));
      __asm__("sdot %0.4s, %1.16b, %2.4b[2]" : "+w"(sums[v][2]) : "w"(w), "w"(x));
      __asm__("sdot %0.4s, %1.16b, %2.4b[3]" : "+w"(sums[v][3]) : "w"(w), "w"(x));
    }
    weights += kGroupBytes;
  } while ((quad += 16) < end);
}

}  // namespace hyperseg::HYPERSEG_ISA
