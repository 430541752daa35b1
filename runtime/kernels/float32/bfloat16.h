// The operands of bfloat16 matrix products. One float's 32 bits hold two values that follow each
// other along the summed axis. Sums stay float32. Only the bfloat16 build uses these.
#pragma once

#include "../simd.h"

namespace hyperseg::HYPERSEG_ISA {

#if defined(__AVX512BF16__)
constexpr bool kBfloat16 = true;

// The 2 * kLanes values of `low` and then `high`.
ALWAYS_INLINE Vec narrow(Vec low, Vec high) { return (Vec)_mm512_cvtne2ps_pbh(high, low); }

// Narrows `count` floats, and may overwrite the vector after them. Prefetches `ahead` floats on.
inline void narrow_run(const float* in, Index count, Index ahead, float* out) {
  for (; count >= 2 * kLanes; count -= 2 * kLanes, in += 2 * kLanes, out += kLanes) {
    prefetch(in, ahead), prefetch(in, ahead + kLanes);
    store(out, narrow(load(in), load(in + kLanes)));
  }
  const Vec high = count > kLanes ? load(in + kLanes, count - kLanes) : Vec{};
  if (count) store(out, narrow(load(in, lanes(count)), high));
}

ALWAYS_INLINE Vec add_pair_products(Vec sum, Vec a, Vec b) {
  return _mm512_dpbf16_ps(sum, (__m512bh)a, (__m512bh)b);
}
#else
constexpr bool kBfloat16 = false;
Vec narrow(Vec low, Vec high);
void narrow_run(const float* in, Index count, Index ahead, float* out);
Vec add_pair_products(Vec sum, Vec a, Vec b);
#endif

}  // namespace hyperseg::HYPERSEG_ISA
