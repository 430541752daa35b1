// NEON with the dot product extension.
#pragma once

#include "arm.h"

namespace hyperseg::HYPERSEG_ISA {

// It has no product of an unsigned and a signed byte.
constexpr int kOperandOffset = 128;
ALWAYS_INLINE ByteVec dot_operand(ByteVec x) { return (ByteVec)((UintVec)x ^ 0x80808080); }

template <bool kPaired = false>
ALWAYS_INLINE IntVec dot(IntVec sum, ByteVec x, ByteVec weights) {
  return (IntVec)vdotq_s32((int32x4_t)sum, (int8x16_t)x, (int8x16_t)weights);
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
      sums[v][0] = (IntVec)vdotq_laneq_s32((int32x4_t)sums[v][0], w, x, 0);
      sums[v][1] = (IntVec)vdotq_laneq_s32((int32x4_t)sums[v][1], w, x, 1);
      sums[v][2] = (IntVec)vdotq_laneq_s32((int32x4_t)sums[v][2], w, x, 2);
      sums[v][3] = (IntVec)vdotq_laneq_s32((int32x4_t)sums[v][3], w, x, 3);
    }
    weights += kGroupBytes;
  } while ((quad += 16) < end);
}

}  // namespace hyperseg::HYPERSEG_ISA
