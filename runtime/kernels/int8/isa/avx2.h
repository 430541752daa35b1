// AVX2.
#pragma once

#include "x86.h"

namespace hyperseg::HYPERSEG_ISA {

constexpr int kTileQuads = 1, kTileVectors = 2;
constexpr bool kPairsMatter = true;

template <bool kPaired = false>
ALWAYS_INLINE IntVec dot(IntVec sum, ByteVec x, ByteVec weights) {
  // vpmaddubsw saturates at 16 bits, which 255 times a pair of 128 stays under.
  if constexpr (kPaired)
    return sum + (IntVec)X86_OF(madd_epi16, X86_OF(maddubs_epi16, x, weights), ShortVec{} + 1);
  return widening_dot(sum, x, weights);
}

}  // namespace hyperseg::HYPERSEG_ISA
