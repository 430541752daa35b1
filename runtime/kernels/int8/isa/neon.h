// Plain NEON, which every AArch64 CPU has.
#pragma once

#include "arm.h"

namespace hyperseg::HYPERSEG_ISA {

constexpr int kTileQuads = 1, kTileVectors = 4;
constexpr bool kPairsMatter = false;

template <bool kPaired = false>
ALWAYS_INLINE IntVec dot(IntVec sum, ByteVec x, ByteVec weights) {
  const int8x16_t a = (int8x16_t)x, b = (int8x16_t)weights;
  return sum + (IntVec)vpaddq_s32(vpaddlq_s16(vmull_s8(vget_low_s8(a), vget_low_s8(b))),
                                  vpaddlq_s16(vmull_high_s8(a, b)));
}

}  // namespace hyperseg::HYPERSEG_ISA
