// The activations and their derivatives.
#pragma once

#include <type_traits>

#include "../layers.h"
#include "../simd.h"

namespace hyperseg::HYPERSEG_ISA {

template <Activation kKind>
struct Activate {
  ALWAYS_INLINE Vec operator()(Vec x) const {
    if constexpr (kKind == Activation::kRelu) return clamp_min(x, Vec{});
    if constexpr (kKind == Activation::kRelu6) return clamp_max(clamp_min(x, Vec{}), splat(6));
    if constexpr (kKind == Activation::kSilu) return x / (1.0f + exp2(x * -kLog2E));
    return x;
  }

  // The gradient at the input `x`, given the gradient `dy` at the output.
  ALWAYS_INLINE Vec backward(Vec x, Vec dy) const {
    if constexpr (kKind == Activation::kRelu) return x > 0.0f ? dy : Vec{};
    if constexpr (kKind == Activation::kRelu6) return x > 0.0f ? (x < 6.0f ? dy : Vec{}) : Vec{};
    if constexpr (kKind == Activation::kSilu) {
      const Vec s = sigmoid(x);
      return dy * s * (1.0f + x * (1.0f - s));
    }
    return dy;
  }
};

// Calls `body` with the `Activate` of `kind`, so that its loops hold no branch.
template <typename Body>
ALWAYS_INLINE void dispatch_activation(Activation kind, Body&& body) {
  switch (kind) {
    case Activation::kNone:
      return body(Activate<Activation::kNone>());
    case Activation::kRelu:
      return body(Activate<Activation::kRelu>());
    case Activation::kRelu6:
      return body(Activate<Activation::kRelu6>());
    case Activation::kSilu:
      return body(Activate<Activation::kSilu>());
  }
}

}  // namespace hyperseg::HYPERSEG_ISA
