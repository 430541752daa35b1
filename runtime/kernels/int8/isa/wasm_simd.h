// WebAssembly's 128-bit SIMD. Its one exact dot product takes shorts, so the GEMM widens both of
// its operands before it starts, and a depthwise convolution widens as it loads.
#pragma once

#include "../vectors.h"

#define HYPERSEG_WIDENED_OPERANDS
#define HYPERSEG_PAIRED_TAPS

namespace hyperseg::HYPERSEG_ISA {

constexpr int kTileQuads = 1, kTileVectors = 2;
constexpr bool kPairsMatter = false;

constexpr int kOperandOffset = 0;
ALWAYS_INLINE ByteVec dot_operand(ByteVec x) { return x; }

// The sum of each lane's two products of shorts.
ALWAYS_INLINE IntVec dot_shorts(ShortVec x, ShortVec weights) {
  return wasm_i32x4_dot_i16x8((v128_t)x, (v128_t)weights);
}

// Each lane's even bytes (half 0) or its odd ones, as shorts.
ALWAYS_INLINE ShortVec unsigned_half(ByteVec x, int half) {
  return (ShortVec)(half ? wasm_u16x8_shr(x, 8) : x & 0x00ff00ff);
}
ALWAYS_INLINE ShortVec signed_half(ByteVec x, int half) {
  return (ShortVec)wasm_i16x8_shr(half ? x : wasm_i16x8_shl(x, 8), 8);
}

template <bool kPaired = false>
ALWAYS_INLINE IntVec dot(IntVec sum, ByteVec x, ByteVec weights) {
  return sum + dot_shorts(unsigned_half(x, 0), signed_half(weights, 0)) +
         dot_shorts(unsigned_half(x, 1), signed_half(weights, 1));
}

ALWAYS_INLINE Vec to_floats(IntVec x) { return (Vec)wasm_f32x4_convert_i32x4(x); }

// Exact up to 2^22, far outside the 16 bits that its callers keep, and of the right sign beyond.
// The instructions for it take twice as long on x86.
ALWAYS_INLINE IntVec round_to_int(Vec x) {
  const Vec magic = splat(3 << 22);  // Adding it rounds to an integer.
  return wasm_i32x4_max((IntVec)(x + magic), IntVec{}) - (IntVec)magic;
}

ALWAYS_INLINE ShortVec pack_i16(IntVec a, IntVec b) {
  return (ShortVec)wasm_i16x8_narrow_i32x4(a, b);
}
ALWAYS_INLINE ByteVec pack_u8(ShortVec a, ShortVec b) {
  return wasm_u8x16_narrow_i16x8((v128_t)a, (v128_t)b);
}
ALWAYS_INLINE ShortVec widen_low(ByteVec x) { return (ShortVec)wasm_u16x8_extend_low_u8x16(x); }
ALWAYS_INLINE ShortVec widen_high(ByteVec x) { return (ShortVec)wasm_u16x8_extend_high_u8x16(x); }
ALWAYS_INLINE ShortVec mul_q15(ShortVec a, ShortVec b) {
  return (ShortVec)wasm_i16x8_q15mulr_sat((v128_t)a, (v128_t)b);
}

// Browsers have one instruction for each of these shuffles. For most others they build a table.
ALWAYS_INLINE ByteVec zip_low_bytes(ByteVec a, ByteVec b) {
  return wasm_i8x16_shuffle(a, b, 0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23);
}
ALWAYS_INLINE ByteVec transpose_4x4(ByteVec x) {
  const ByteVec once = zip_low_bytes(x, wasm_i32x4_shuffle(x, x, 2, 3, 2, 3));
  return zip_low_bytes(once, wasm_i32x4_shuffle(once, once, 2, 3, 2, 3));
}

// Puts each channel's pixels 0 and 1 side by side, and then its pixels 2 and 3.
ALWAYS_INLINE ByteVec pair_pixels(ByteVec quad) {
  return zip_low_bytes(wasm_i32x4_shuffle(quad, quad, 0, 2, 0, 2),
                       wasm_i32x4_shuffle(quad, quad, 1, 3, 1, 3));
}

// Pixels 0 and 1 of a quad after `pair_pixels`, or 2 and 3, as shorts, with a channel in each lane.
ALWAYS_INLINE ShortVec pixel_pair(const uint8_t* quad, int half) {
  return (ShortVec)wasm_u16x8_load8x8(quad + 8 * half);
}

template <typename Vector>
ALWAYS_INLINE void keep_order(Vector&) {}

}  // namespace hyperseg::HYPERSEG_ISA
