// Sizes and ranges. Like every header without `HYPERSEG_ISA` in it, this one is the same for all
// instruction sets, so its functions are always inlined: a linker could otherwise keep the AVX-512
// copy of one for a CPU that cannot run it.
#pragma once

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "The runtime needs a little-endian CPU. On this one, export with --format=onnx instead."
#endif

#include <algorithm>
#include <cstddef>
#include <cstdint>

#define ALWAYS_INLINE inline __attribute__((always_inline))
#define INLINE_LAMBDA __attribute__((always_inline))
#define NEVER_INLINE __attribute__((noinline))
#if !defined(UNROLL)  // Without it, a build with sanitizers takes far less time.
#define UNROLL _Pragma("GCC unroll 32")
#endif

namespace hyperseg {

using Index = int64_t;

ALWAYS_INLINE constexpr Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }
ALWAYS_INLINE constexpr Index round_up(Index a, Index unit) { return ceil_div(a, unit) * unit; }

struct Size {
  Index height, width;
  ALWAYS_INLINE Index pixels() const { return height * width; }
  ALWAYS_INLINE bool operator==(Size b) const { return height == b.height && width == b.width; }
  ALWAYS_INLINE bool operator!=(Size b) const { return !(*this == b); }
};

struct Range {
  Index begin, end;
  ALWAYS_INLINE Index size() const { return end - begin; }
};

// Part `index` of [0, total) cut into `parts` nearly equal runs of whole `unit`s.
ALWAYS_INLINE Range partition(Index total, Index parts, Index index, Index unit = 1) {
  const Index units = ceil_div(total, unit);
  return {units * index / parts * unit, std::min(total, units * (index + 1) / parts * unit)};
}

// The pixel that stands for position i when an axis is mirrored about its end pixels.
ALWAYS_INLINE Index reflect(Index i, Index size) {
  return i < 0 ? -i : i < size ? i : 2 * size - 2 - i;
}

// Of the two pixels that position i of an axis upsampled by two is blended from, the one with
// weight 1/4. The other is i / 2.
ALWAYS_INLINE Index far_neighbour(Index i, Index size) {
  return std::clamp<Index>((i >> 1) + (i & 1) * 2 - 1, 0, size - 1);
}

}  // namespace hyperseg
