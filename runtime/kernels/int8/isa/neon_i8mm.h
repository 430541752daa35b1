// NEON with the int8 matrix extension. One instruction multiplies two pixels by two outputs over
// two k-groups, and activations may be unsigned.
#pragma once

#include "arm.h"

namespace hyperseg::HYPERSEG_ISA {

constexpr int kOperandOffset = 0;
ALWAYS_INLINE ByteVec dot_operand(ByteVec x) { return x; }

template <bool kPaired = false>
ALWAYS_INLINE IntVec dot(IntVec sum, ByteVec x, ByteVec weights) {
  __asm__("usdot %0.4s, %1.16b, %2.16b" : "+w"(sum) : "w"(x), "w"(weights));
  return sum;
}

// Of two k-groups, lanes 0 and 1, or 2 and 3, as the rows of a matrix.
ALWAYS_INLINE ByteVec matrix_of(ByteVec first, ByteVec second, int half) {
  return half ? shuffle4<2, 6, 3, 7>(first, second) : shuffle4<0, 4, 1, 5>(first, second);
}

// Turns two pixels' sums into two 2 x 2 matrices, or back.
ALWAYS_INLINE void swap_halves(IntVec& a, IntVec& b) {
  const IntVec low = shuffle4<0, 1, 4, 5>(a, b);
  b = shuffle4<2, 3, 6, 7>(a, b), a = low;
}

// An odd last k-group stays as it is.
ALWAYS_INLINE void arrange_vector(int8_t* weights, Index k_groups, IntVec&) {
  for (; k_groups > 1; k_groups -= 2, weights += 2 * kGroupBytes) {
    const ByteVec first = load_ints(weights), second = load_ints(weights + kGroupBytes);
    store_ints(weights, matrix_of(first, second, 0));
    store_ints(weights + kGroupBytes, matrix_of(first, second, 1));
  }
}

template <int kVectors>
ALWAYS_INLINE void add_quad_products(IntVec (&sums)[kVectors][4], const uint8_t* quad,
                                     const int8_t* weights, Index k_groups) {
  const auto swap_all = [&]() INLINE_LAMBDA {
    UNROLL for (int v = 0; v < kVectors; ++v) swap_halves(sums[v][0], sums[v][1]),
        swap_halves(sums[v][2], sums[v][3]);
  };
  swap_all();
  const uint8_t* end = quad + 16 * (k_groups & -2);
  for (; quad < end; quad += 32, weights += 2 * kGroupBytes) {
    UNROLL for (int i = 0; i < 4; ++i) {
      const ByteVec x = matrix_of(load_ints(quad), load_ints(quad + 16), i / 2);
      UNROLL for (int v = 0; v < kVectors; ++v) {
        const int8x16_t w = vld1q_s8(weights + i % 2 * kGroupBytes + v * kVectorBytes);
        __asm__("usmmla %0.4s, %1.16b, %2.16b" : "+w"(sums[v][i]) : "w"(x), "w"(w));
      }
    }
  }
  swap_all();
  if (k_groups % 2 == 0) return;
  UNROLL for (int p = 0; p < 4; ++p) {
    UNROLL for (int v = 0; v < kVectors; ++v) sums[v][p] =
        dot(sums[v][p], broadcast4(quad + 4 * p), load_ints(weights + v * kVectorBytes));
  }
}

}  // namespace hyperseg::HYPERSEG_ISA
