// The GEMM's sums where only shorts can be multiplied. Both operands are widened before they are
// used, so that the inner loop does nothing but load, multiply and add. A k-group then takes two
// vectors: one of its even bytes, and one of its odd bytes.
#pragma once

#include "simd_int8.h"

namespace hyperseg::HYPERSEG_ISA {

class WidenedQuads {
 public:
  WidenedQuads(const Quads x, Index k_groups)
      : storage_(x.count * k_groups * 2 * kVectorBytes),
        quads_{storage_, k_groups * 2 * kVectorBytes, x.count} {
    uint8_t* out = storage_;
    for (Index q = 0; q < x.count; ++q) {
      const uint8_t *in = x.data + q * x.stride, *end = in + k_groups * kVectorBytes;
      for (; in < end; in += kVectorBytes, out += 2 * kVectorBytes) {
        const ByteVec bytes = load_ints(in);
        UNROLL for (int half = 0; half < 2; ++half)
            store_ints(out + half * kVectorBytes, (IntVec)unsigned_half(bytes, half));
      }
    }
  }
  operator Quads() const { return quads_; }

 private:
  const ScratchOf<uint8_t> storage_;
  const Quads quads_;
};

// The weights of kVectors vectors of outputs, from c on.
template <int kVectors>
class WidenedPanel {
 public:
  ALWAYS_INLINE WidenedPanel(const Int8Layer& layer, Index c)
      : weights_(2 * kVectors * layer.k_groups), end_(weights_ + 2 * kVectors * layer.k_groups) {
    UNROLL for (int v = 0; v < kVectors; ++v) {
      const int8_t* in = layer.weights + weights_at(c + v * kLanes, layer.k_groups);
      for (ShortVec* out = weights_ + v; out < end_; out += 2 * kVectors, in += 4 * kChannelBlock) {
        const ByteVec bytes = load_ints(in);
        out[0] = signed_half(bytes, 0), out[kVectors] = signed_half(bytes, 1);
      }
    }
  }

  ALWAYS_INLINE void add_products(IntVec (&sums)[kVectors][1][4], const uint8_t* quad) const {
    const ShortVec* weights = weights_;
#pragma GCC unroll 1
    do {
      UNROLL for (int half = 0; half < 2; ++half) {
        UNROLL for (int p = 0; p < 4; ++p) {
          const ShortVec pixel = (ShortVec)broadcast4(quad + half * kVectorBytes + 4 * p);
          UNROLL for (int v = 0; v < kVectors; ++v)
              keep_order(sums[v][0][p] += dot_shorts(pixel, weights[half * kVectors + v]));
        }
      }
      quad += 2 * kVectorBytes, weights += 2 * kVectors;
    } while (weights < end_);
  }

 private:
  const ScratchOf<ShortVec> weights_;
  const ShortVec* const end_;
};

}  // namespace hyperseg::HYPERSEG_ISA
