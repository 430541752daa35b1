// Any little-endian CPU: the compiler's vector extension, which falls back to scalar code.
#pragma once

#include <cfloat>

#include "../vectors.h"

namespace hyperseg::HYPERSEG_ISA {

static_assert(FLT_EVAL_METHOD == 0 || FLT_EVAL_METHOD == 16,
              "The int8 kernels need floats that are rounded after each operation.");

constexpr int kTileQuads = 1, kTileVectors = 1;
constexpr bool kPairsMatter = false;

using UnsignedBytes = uint8_t __attribute__((vector_size(kVectorBytes)));

constexpr int kOperandOffset = 0;
ALWAYS_INLINE ByteVec dot_operand(ByteVec x) { return x; }

template <bool kPaired = false>
ALWAYS_INLINE IntVec dot(IntVec sum, ByteVec x, ByteVec weights) {
  UNROLL for (int shift = 0; shift < 32; shift += 8) sum +=
      (x >> shift & 255) * ((IntVec)((UintVec)weights << (24 - shift)) >> 24);
  return sum;
}

ALWAYS_INLINE Vec to_floats(IntVec x) {
  return Vec{float(x[0]), float(x[1]), float(x[2]), float(x[3])};
}

// Saturates at 2^22, far outside the 16 bits that its callers keep.
ALWAYS_INLINE IntVec round_to_int(Vec x) {
  const Vec limit = splat(1 << 22), magic = 3.0f * limit;  // Adding it rounds to an integer.
  return (IntVec)(clamp_max(clamp_min(x, -limit), limit) + magic) - (IntVec)magic;
}

// These are not inlined: as scalar code, their copies would make up most of the library.
NEVER_INLINE inline ShortVec pack_i16(IntVec a, IntVec b) {
  ShortVec y{};
  for (int i = 0; i < 8; ++i) y[i] = std::clamp<int>(i < 4 ? a[i] : b[i - 4], INT16_MIN, INT16_MAX);
  return y;
}

NEVER_INLINE inline ByteVec pack_u8(ShortVec a, ShortVec b) {
  UnsignedBytes y{};
  for (int i = 0; i < 16; ++i) y[i] = std::clamp<int>(i < 8 ? a[i] : b[i - 8], 0, UINT8_MAX);
  return (ByteVec)y;
}

NEVER_INLINE inline ShortVec widen(ByteVec x, int first) {
  ShortVec y{};
  for (int i = 0; i < 8; ++i) y[i] = ((UnsignedBytes)x)[first + i];
  return y;
}
ALWAYS_INLINE ShortVec widen_low(ByteVec x) { return widen(x, 0); }
ALWAYS_INLINE ShortVec widen_high(ByteVec x) { return widen(x, 8); }

NEVER_INLINE inline ShortVec mul_q15(ShortVec a, ShortVec b) {
  for (int i = 0; i < 8; ++i) a[i] = static_cast<int16_t>((a[i] * b[i] + (1 << 14)) >> 15);
  return a;
}

NEVER_INLINE inline ByteVec transpose_4x4(ByteVec x) {
  return transpose_bytes(x, std::make_integer_sequence<int, kVectorBytes>());
}

}  // namespace hyperseg::HYPERSEG_ISA
