// The operands of bfloat16 GEMMs. One float's 32 bits hold two values that follow each
// other along the reduction axis. Accumulators stay float32. Only the bfloat16 build uses these.
#pragma once

#include "../simd.h"

namespace hyperseg::HYPERSEG_ISA {

#if defined(__AVX512BF16__)
constexpr bool kBfloat16 = true;

// The 2 * kLanes values of `low` and then `high`.
ALWAYS_INLINE Vec to_bf16(Vec low, Vec high) { return (Vec)_mm512_cvtne2ps_pbh(high, low); }

// Converts `count` floats, and may overwrite the vector after them. Prefetches `ahead` floats on.
inline void convert_to_bf16(const float* in, Index count, Index ahead, float* out) {
  for (; count >= 2 * kLanes; count -= 2 * kLanes, in += 2 * kLanes, out += kLanes) {
    prefetch(in, ahead), prefetch(in, ahead + kLanes);
    store(out, to_bf16(load(in), load(in + kLanes)));
  }
  const Vec high = count > kLanes ? load(in + kLanes, count - kLanes) : Vec{};
  if (count) store(out, to_bf16(load(in, active_lanes(count)), high));
}

ALWAYS_INLINE Vec dot_bf16(Vec sum, Vec a, Vec b) {
  return _mm512_dpbf16_ps(sum, (__m512bh)a, (__m512bh)b);
}
#else
constexpr bool kBfloat16 = false;
Vec to_bf16(Vec low, Vec high);
void convert_to_bf16(const float* in, Index count, Index ahead, float* out);
Vec dot_bf16(Vec sum, Vec a, Vec b);
#endif

}  // namespace hyperseg::HYPERSEG_ISA
