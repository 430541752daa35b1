// SSE2, which every x86-64 CPU has.
#pragma once

#include "x86.h"

namespace hyperseg::HYPERSEG_ISA {

constexpr int kTileQuads = 1, kTileVectors = 2;
constexpr bool kPairsMatter = false;

template <bool kPaired = false>
ALWAYS_INLINE IntVec dot(IntVec sum, ByteVec x, ByteVec weights) {
  return widening_dot(sum, x, weights);
}

}  // namespace hyperseg::HYPERSEG_ISA
