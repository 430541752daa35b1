// What the AArch64 instruction sets share.
//
// They add to their sums in assembly. With the intrinsics, GCC copies every sum to another register
// and back.
#pragma once

#include <arm_neon.h>

#include "../layers.h"
#include "../vectors.h"

#define HYPERSEG_QUAD_PRODUCTS

namespace hyperseg::HYPERSEG_ISA {

constexpr int kTileQuads = 1, kTileVectors = kChannelBlock / kLanes;
constexpr bool kPairsMatter = false;
constexpr Index kGroupBytes = 4 * kChannelBlock;  // From a k-group's weights to the next one's.

ALWAYS_INLINE Vec to_floats(IntVec x) { return (Vec)vcvtq_f32_s32((int32x4_t)x); }
ALWAYS_INLINE IntVec round_to_int(Vec x) { return (IntVec)vcvtnq_s32_f32((float32x4_t)x); }
ALWAYS_INLINE ShortVec pack_i16(IntVec a, IntVec b) {
  return (ShortVec)vqmovn_high_s32(vqmovn_s32((int32x4_t)a), (int32x4_t)b);
}
ALWAYS_INLINE ByteVec pack_u8(ShortVec a, ShortVec b) {
  return (ByteVec)vqmovun_high_s16(vqmovun_s16((int16x8_t)a), (int16x8_t)b);
}
ALWAYS_INLINE ShortVec widen_low(ByteVec x) {
  return (ShortVec)vmovl_u8(vget_low_u8((uint8x16_t)x));
}
ALWAYS_INLINE ShortVec widen_high(ByteVec x) { return (ShortVec)vmovl_high_u8((uint8x16_t)x); }
ALWAYS_INLINE ShortVec mul_q15(ShortVec a, ShortVec b) {
  return (ShortVec)vqrdmulhq_s16((int16x8_t)a, (int16x8_t)b);
}
ALWAYS_INLINE ByteVec transpose_4x4(ByteVec x) {
  return transpose_bytes(x, std::make_integer_sequence<int, kVectorBytes>());
}

}  // namespace hyperseg::HYPERSEG_ISA
