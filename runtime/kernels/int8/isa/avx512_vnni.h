// AVX-512 with VNNI, whose dot product is one instruction.
#pragma once

#include "x86.h"

namespace hyperseg::HYPERSEG_ISA {

constexpr int kTileQuads = 2, kTileVectors = 3;
constexpr bool kPairsMatter = false;

template <bool kPaired = false>
ALWAYS_INLINE IntVec dot(IntVec sum, ByteVec x, ByteVec weights) {
  // With the intrinsic, GCC copies every sum to another register and back.
  __asm__("vpdpbusd %2, %1, %0" : "+v"(sum) : "v"(x), "v"(weights));
  return sum;
}

}  // namespace hyperseg::HYPERSEG_ISA
