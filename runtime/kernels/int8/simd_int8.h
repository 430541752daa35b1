// Integer SIMD and requantisation. Narrowing and widening work within each 128 bits, as
// x86's instructions do. No float here may be fused into a multiply-add, since not every CPU has
// one, and sums may wrap: the build turns the first off and the second on.
#pragma once

#include "../simd.h"
#include "layers.h"

#if defined(__x86_64__)
#include <emmintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#else
#error "The runtime is written for x86-64 and AArch64."
#endif

namespace hyperseg::HYPERSEG_ISA {

using ByteVec = IntVec;  // Four to a lane.
using UintVec = uint32_t __attribute__((vector_size(4 * kLanes)));
using ShortVec = int16_t __attribute__((vector_size(4 * kLanes)));
constexpr Index kVectorBytes = 4 * kLanes;

ALWAYS_INLINE IntVec load_ints(const void* p) {
  IntVec v;
  return std::memcpy(&v, p, sizeof v), v;
}
ALWAYS_INLINE void store_ints(void* p, IntVec v) { std::memcpy(p, &v, sizeof v); }
// Four bytes, in every lane.
ALWAYS_INLINE ByteVec broadcast4(const uint8_t* p) {
  int32_t word;
  return std::memcpy(&word, p, 4), word - ByteVec{};
}

// In each 128 bits, four lanes out of those of `x` (0 to 3) and `y` (4 to 7).
template <int... kFrom, int... kLane>
ALWAYS_INLINE IntVec shuffle4_lanes(IntVec x, IntVec y, std::integer_sequence<int, kLane...>) {
  constexpr int kOf[] = {kFrom % 4 + kFrom / 4 * kLanes...};
  return SHUFFLE(IntVec, x, y, (kLane / 4 * 4 + kOf[kLane % 4])...);
}
template <int... kFrom>
ALWAYS_INLINE IntVec shuffle4(IntVec x, IntVec y) {
  return shuffle4_lanes<kFrom...>(x, y, std::make_integer_sequence<int, kLanes>());
}

// Transposes each 4 x 4 bytes: from four channels in a lane to four pixels in a lane, or back.
template <int... kByte>
ALWAYS_INLINE ByteVec transpose_bytes(ByteVec x, std::integer_sequence<int, kByte...>) {
  using Each = uint8_t __attribute__((vector_size(kVectorBytes)));
  return (ByteVec)SHUFFLE(Each, (Each)x, (Each)x,
                          (kByte / 16 * 16 + kByte % 4 * 4 + kByte / 4 % 4)...);
}

#if defined(__x86_64__)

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

// sum + the four products of each lane's activations (`dot_operand`s) and weights.
template <bool kPaired = false>
ALWAYS_INLINE IntVec dot(IntVec sum, ByteVec x, ByteVec weights) {
#if defined(__AVX512VNNI__)
  // With the intrinsic, GCC copies every sum to another register and back.
  __asm__("vpdpbusd %2, %1, %0" : "+v"(sum) : "v"(x), "v"(weights));
  return sum;
#else
#if defined(__AVX2__)
  // vpmaddubsw saturates at 16 bits, which 255 times a pair of 128 stays under.
  if constexpr (kPaired)
    return sum + (IntVec)X86_OF(madd_epi16, X86_OF(maddubs_epi16, x, weights), ShortVec{} + 1);
#endif
  const ShortVec even = (ShortVec)x & 255, odd = (ShortVec)X86(srli_epi16)((Register)x, 8);
  const ShortVec even_weights = (ShortVec)X86(slli_epi16)((Register)weights, 8) >> 8;
  return sum + (IntVec)X86_OF(madd_epi16, even, even_weights) +
         (IntVec)X86_OF(madd_epi16, odd, (ShortVec)weights >> 8);
#endif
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

#else

// NEON multiplies signed bytes only. Whoever folds the input zero points into a bias makes up for
// it.
constexpr int kOperandOffset = 128;
ALWAYS_INLINE ByteVec dot_operand(ByteVec x) { return (ByteVec)((UintVec)x ^ 0x80808080); }

template <bool kPaired = false>
ALWAYS_INLINE IntVec dot(IntVec sum, ByteVec x, ByteVec weights) {
  const int8x16_t a = (int8x16_t)x, b = (int8x16_t)weights;
#if defined(__ARM_FEATURE_DOTPROD)
  return (IntVec)vdotq_s32((int32x4_t)sum, a, b);
#else
  return sum + (IntVec)vpaddq_s32(vpaddlq_s16(vmull_s8(vget_low_s8(a), vget_low_s8(b))),
                                  vpaddlq_s16(vmull_high_s8(a, b)));
#endif
}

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

#endif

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
