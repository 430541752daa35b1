// The GEMM's sums where products are 16 bits wide. A pass keeps a few k-groups of weights in
// registers, runs over a block of pixels, and adds to their sums in memory.
//
// With `short_sums`, a pass adds up its products in 16 bits and widens them once, which takes five
// multiplications instead of eight. The 16 bits may wrap on the way. They end in range because they
// start from -128 times the weights' sum, as if the activations were centred.
#pragma once

#include "simd_int8.h"

namespace hyperseg::HYPERSEG_ISA {

enum class Products { kAny, kPaired, kShort };

template <int kVectors>
class PanelSums {
 public:
  // For kVectors vectors of outputs from c on.
  PanelSums(const Int8Layer& layer, Index c)
      : layer_(layer), starts_(kVectors * ceil_div(layer.k_groups, kPassGroups) * kVectorBytes) {
    UNROLL for (int v = 0; v < kVectors; ++v) {
      weights_[v] = layer.weights + weights_at(c + v * kLanes, layer.k_groups);
      bias_[v] = load_ints(layer.requant.bias + c + v * kLanes);
      if (layer.short_sums) centre(v);
    }
  }

  // `out` is [quads][kVectors][4].
  NEVER_INLINE void operator()(const Quads x, IntVec* out) const {
    if (layer_.short_sums) return passes<Products::kShort>(x, out);
    layer_.paired ? passes<Products::kPaired>(x, out) : passes<Products::kAny>(x, out);
  }

 private:
  static constexpr Index kGroupBytes = 4 * kChannelBlock;

  ALWAYS_INLINE void centre(int v) {
    IntVec bias = bias_[v];
    uint8_t* start = starts_ + v * kVectorBytes;
    const int8_t* weights = weights_[v];
    for (Index left = layer_.k_groups; left > 0; left -= kPassGroups) {
      ShortVec total{};
      UNROLL for (int g = 0; g < kPassGroups; ++g, weights += kGroupBytes) {
        if (g < left) total -= dot_pairs((ByteVec)(UintVec{} + 0x80808080), load_ints(weights));
      }
      store_ints(start, (IntVec)total), start += kVectors * kVectorBytes;
      bias -= dot_shorts(total, ShortVec{} + 1);
    }
    bias_[v] = bias;
  }

  template <Products kProducts>
  ALWAYS_INLINE void passes(const Quads x, IntVec* out) const {
    const Index k_groups = layer_.k_groups;
    Index k = 0;
    if (kProducts == Products::kShort && k_groups >= kPassGroups) {
      pass<kProducts, kPassGroups, true>(x, 0, out), k = kPassGroups;
    } else {
      for (Index i = 0; i < 4 * x.count * kVectors; ++i) out[i] = bias_[i / 4 % kVectors];
    }
    constexpr int kMost = kProducts == Products::kAny ? 2 : kPassGroups;
    for (; k + kMost <= k_groups; k += kMost) pass<kProducts, kMost>(x, k, out);
    if (k + 1 == k_groups) pass<kProducts, 1>(x, k, out);
    if (kMost > 2 && k + 2 == k_groups) pass<kProducts, 2>(x, k, out);
    if (kMost > 3 && k + 3 == k_groups) pass<kProducts, 3>(x, k, out);
  }

  template <Products kProducts, int kGroups, bool kFirst = false>
  ALWAYS_INLINE void pass(const Quads x, Index k, IntVec* out) const {
    constexpr bool kShort = kProducts == Products::kShort;
    ByteVec weights[kGroups][kVectors];
    ShortVec start[kVectors] = {};
    UNROLL for (int v = 0; v < kVectors; ++v) {
      UNROLL for (int g = 0; g < kGroups; ++g) weights[g][v] =
          load_ints(weights_[v] + (k + g) * kGroupBytes);
      if (kShort)
        start[v] = (ShortVec)load_ints(starts_ + (k / kPassGroups * kVectors + v) * kVectorBytes);
    }
    const IntVec* end = out + 4 * kVectors * x.count;
    for (const uint8_t* in = x.data + 16 * k; out < end; in += x.stride, out += 4 * kVectors) {
      constexpr int kUnrolled = kShort && kGroups > 1 ? 4 : 1;
      _Pragma("GCC unroll 1") for (int first = 0; first < 4; first += kUnrolled) {
        UNROLL for (int p = first; p < first + kUnrolled; ++p) {
          ShortVec narrow[kVectors];
          IntVec wide[kVectors];
          UNROLL for (int g = 0; g < kGroups; ++g) {
            const ByteVec pixel = broadcast4(in + 16 * g + 4 * p);
            UNROLL for (int v = 0; v < kVectors; ++v) {
              if constexpr (kShort) {
                narrow[v] = (g ? narrow[v] : start[v]) + dot_pairs(pixel, weights[g][v]);
                keep_order(narrow[v]);
              } else {
                wide[v] = dot<kProducts == Products::kPaired>(g ? wide[v] : out[4 * v + p], pixel,
                                                              weights[g][v]);
                keep_order(wide[v]);
              }
            }
          }
          UNROLL for (int v = 0; v < kVectors; ++v) {
            if constexpr (kShort)
              wide[v] =
                  dot_shorts(narrow[v], ShortVec{} + 1) + (kFirst ? bias_[v] : out[4 * v + p]);
            out[4 * v + p] = wide[v];
          }
        }
      }
    }
  }

  const Int8Layer& layer_;
  const int8_t* weights_[kVectors];
  IntVec bias_[kVectors];
  const ScratchOf<uint8_t> starts_;  // [passes][kVectors] vectors.
};

}  // namespace hyperseg::HYPERSEG_ISA
