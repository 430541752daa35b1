// AVX2. It has no dot product of bytes, and its multipliers are the bottleneck, so the GEMM and the
// depthwise convolution do as much as they can in 16 bits.
#pragma once

#include "x86.h"

#define HYPERSEG_SHORT_PRODUCTS
#define HYPERSEG_PAIRED_TAPS

namespace hyperseg::HYPERSEG_ISA {

constexpr int kTileQuads = 1, kTileVectors = 2;
constexpr bool kPairsMatter = true;

// The sum of each two products of bytes. It saturates, which 255 times a pair of 128 stays under.
ALWAYS_INLINE ShortVec dot_pairs(ByteVec x, ByteVec weights) {
  return (ShortVec)X86_OF(maddubs_epi16, x, weights);
}
// The sum of each lane's two products of shorts.
ALWAYS_INLINE IntVec dot_shorts(ShortVec x, ShortVec weights) {
  return (IntVec)X86_OF(madd_epi16, x, weights);
}

template <bool kPaired = false>
ALWAYS_INLINE IntVec dot(IntVec sum, ByteVec x, ByteVec weights) {
  if constexpr (kPaired) return sum + dot_shorts(dot_pairs(x, weights), ShortVec{} + 1);
  return widening_dot(sum, x, weights);
}

ALWAYS_INLINE ByteVec pair_pixels(ByteVec quad) { return quad; }  // `pixel_pair` does it for free.

// Pixels 0 and 1 of a quad, or 2 and 3, as shorts, with a channel in each lane.
ALWAYS_INLINE ShortVec pixel_pair(const uint8_t* quad, int half) {
  const IntVec bytes = (lane_indices() & 3) * 0x10001 + static_cast<int32_t>(0x80048000);
  return (ShortVec)X86_OF(shuffle_epi8, load_ints(quad), bytes + half * 0x80008);
}

// Keeps the compiler from reordering a long sum, for which it would run out of registers.
template <typename Vector>
ALWAYS_INLINE void keep_order(Vector& sum) {
  __asm__ volatile("" : "+x"(sum));
}

}  // namespace hyperseg::HYPERSEG_ISA
