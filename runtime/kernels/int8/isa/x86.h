// What the x86 instruction sets share, at the width of the build's vectors.
#pragma once

#include <emmintrin.h>

#include "../vectors.h"

namespace hyperseg::HYPERSEG_ISA {

#if defined(__AVX512F__)
using Register = __m512i;
#define X86(name) _mm512_##name
#elif defined(__AVX2__)
using Register = __m256i;
#define X86(name) _mm256_##name
#else
using Register = __m128i;
#define X86(name) _mm_##name
#endif
#define X86_OF(name, a, b) X86(name)((Register)(a), (Register)(b))

constexpr int kOperandOffset = 0;
ALWAYS_INLINE ByteVec dot_operand(ByteVec x) { return x; }

// A dot product of any bytes, in 16-bit lanes.
ALWAYS_INLINE IntVec widening_dot(IntVec sum, ByteVec x, ByteVec weights) {
  const ShortVec even = (ShortVec)x & 255, odd = (ShortVec)X86(srli_epi16)((Register)x, 8);
  const ShortVec even_weights = (ShortVec)X86(slli_epi16)((Register)weights, 8) >> 8;
  return sum + (IntVec)X86_OF(madd_epi16, even, even_weights) +
         (IntVec)X86_OF(madd_epi16, odd, (ShortVec)weights >> 8);
}

ALWAYS_INLINE Vec to_floats(IntVec x) { return X86(cvtepi32_ps)((Register)x); }
ALWAYS_INLINE IntVec round_to_int(Vec x) { return (IntVec)X86(cvtps_epi32)(x); }
ALWAYS_INLINE ShortVec pack_i16(IntVec a, IntVec b) { return (ShortVec)X86_OF(packs_epi32, a, b); }
ALWAYS_INLINE ByteVec pack_u8(ShortVec a, ShortVec b) {
  return (ByteVec)X86_OF(packus_epi16, a, b);
}
ALWAYS_INLINE ShortVec widen_low(ByteVec x) {
  return (ShortVec)X86_OF(unpacklo_epi8, x, ByteVec{});
}
ALWAYS_INLINE ShortVec widen_high(ByteVec x) {
  return (ShortVec)X86_OF(unpackhi_epi8, x, ByteVec{});
}

#if defined(__AVX2__)
// Rounding fixed-point multiply: (a * b + 2^14) >> 15
ALWAYS_INLINE ShortVec mul_q15(ShortVec a, ShortVec b) {
  return (ShortVec)X86_OF(mulhrs_epi16, a, b);
}
ALWAYS_INLINE ByteVec transpose_4x4(ByteVec x) {
  return transpose_bytes(x, std::make_integer_sequence<int, kVectorBytes>());
}
#else
ALWAYS_INLINE ShortVec mul_q15(ShortVec a, ShortVec b) {
  const ShortVec top_bits = (ShortVec)_mm_srli_epi16((Register)(a * b), 14);
  return (ShortVec)X86_OF(mulhi_epi16, a, b) * 2 + ((top_bits + 1) >> 1);
}
ALWAYS_INLINE ByteVec transpose_4x4(ByteVec x) {
  const ByteVec once = (ByteVec)X86_OF(unpacklo_epi8, x, _mm_srli_si128((Register)x, 8));
  return (ByteVec)X86_OF(unpacklo_epi8, once, _mm_srli_si128((Register)once, 8));
}
#endif

}  // namespace hyperseg::HYPERSEG_ISA
