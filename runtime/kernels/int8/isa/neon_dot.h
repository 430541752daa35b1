// NEON with the dot product extension.
#pragma once

#include "arm.h"

namespace hyperseg::HYPERSEG_ISA {

constexpr int kTileQuads = 1, kTileVectors = 4;
constexpr bool kPairsMatter = false;

template <bool kPaired = false>
ALWAYS_INLINE IntVec dot(IntVec sum, ByteVec x, ByteVec weights) {
  return (IntVec)vdotq_s32((int32x4_t)sum, (int8x16_t)x, (int8x16_t)weights);
}

}  // namespace hyperseg::HYPERSEG_ISA
