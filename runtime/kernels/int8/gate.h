// Squeeze-excite. Its floats are added in one fixed order, so that every build rounds alike.
#pragma once

#include "product.h"

namespace hyperseg::HYPERSEG_ISA {

// exp(-x) is a quadratic of x / 256, squared eight times.
ALWAYS_INLINE Vec plain_sigmoid(Vec x) {
  const Vec t = at_most(at_least(x, splat(-30)), splat(30)) * (-1.0f / 256);
  Vec e = 1.0f + t * (1.0f + t * 0.5f);
  UNROLL for (int i = 0; i < 8; ++i) e *= e;
  return 1.0f / (1.0f + e);
}

// The matrix is read once, in the order that it is stored.
inline void dense(const float* x, Index inputs, Layer layer, Index outputs, float* out) {
  copy_padded(layer.bias, outputs, out);
  for (Index first = 0; first < inputs; first += 8) {
    for (Index c = 0; c < outputs; c += kLanes) {
      Vec sum = load(out + c);
      for (Index k = first; k < std::min(first + 8, inputs); ++k)
        sum += x[k] * load(layer.kernel + k * outputs + c, lanes(outputs - c));
      store(out + c, sum);
    }
  }
}

// Gives each channel's factor, in 256ths, from the mean of its bytes.
inline void make_gate(const ByteGate& gate, const float* means, Index channels, int32_t* factors) {
  const Scratch code(padded(gate.squeezed)), logits(padded(channels));
  dense(means, channels, gate.squeeze, gate.squeezed, code);
  for (Index c = 0; c < gate.squeezed; c += kLanes)
    store(code + c, load(code + c) * plain_sigmoid(load(code + c)));
  dense(code, gate.squeezed, gate.excite, channels, logits);
  for (Index c = 0; c < channels; c += kLanes)
    store_ints(factors + c, nearest(plain_sigmoid(load(logits + c)) * load(gate.ratio + c)));
}

inline void apply_gate(const ByteGate& gate, const int32_t* factors, Index channels, const Quads x,
                       uint8_t* out) {
  const int32_t *zeros = gate.zeros, *new_zeros = gate.new_zeros;
  for (Index first = 0; first < x.count; first += 4) {  // Few enough streams to be prefetched.
    const Index end = std::min(first + 4, x.count) * x.stride;
    for (Index c = 0; c < channels; c += kLanes) {
      const Shorts zero = for_two_pixels(zeros + c), factor = for_two_pixels(factors + c);
      const Shorts new_zero = for_two_pixels(new_zeros + c);
      const auto gated = [&](Shorts v)
                             INLINE_LAMBDA { return times((v - zero) * 128, factor) + new_zero; };
      for (Index at = first * x.stride + 4 * c; at < end; at += x.stride) {
        const Bytes v = load_ints(x.data + at);
        store_ints(out + at, to_bytes(gated(first_half(v)), gated(second_half(v))));
      }
    }
  }
}

}  // namespace hyperseg::HYPERSEG_ISA
