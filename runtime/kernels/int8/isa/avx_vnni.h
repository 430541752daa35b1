// AVX2 with AVX-VNNI, whose dot product is one instruction.
#pragma once

#include "x86.h"

namespace hyperseg::HYPERSEG_ISA {

// Twelve sums hide the instruction's latency, and leave four registers for its operands.
constexpr int kTileQuads = 1, kTileVectors = 3;
constexpr bool kPairsMatter = false;

template <bool kPaired = false>
ALWAYS_INLINE IntVec dot(IntVec sum, ByteVec x, ByteVec weights) {
  // Without the prefix, the assembler picks AVX-512's encoding.
  __asm__("%{vex%} vpdpbusd %2, %1, %0" : "+x"(sum) : "x"(x), "x"(weights));
  return sum;
}

}  // namespace hyperseg::HYPERSEG_ISA
