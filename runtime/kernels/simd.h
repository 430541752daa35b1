// The SIMD abstraction. `Vec` is one register of floats: 16 lanes with AVX-512, 8 with AVX2, and
// otherwise 4 (SSE2, NEON or WebAssembly). Arithmetic comes from the compiler's vector extension;
// only this file, bfloat16.h and int8/isa/ use intrinsics. Every function propagates NaN.
#pragma once

#include <cstring>
#include <utility>

#include "scratch.h"

#if defined(__AVX2__)
#pragma GCC diagnostic push
#if !defined(__clang__)  // GCC 12 warns hundreds of times about its own AVX-512 header.
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#pragma GCC diagnostic ignored "-Wuninitialized"
#endif
#include <immintrin.h>
#pragma GCC diagnostic pop
#elif defined(__wasm_simd128__)
#include <wasm_simd128.h>
#endif

// Picks lanes of `a` and `b` by constant indices. `Numbers` is an integer vector of their shape.
#if defined(__clang__)
#define SHUFFLE(Numbers, a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(Numbers, a, b, ...) __builtin_shuffle(a, b, Numbers{__VA_ARGS__})
#endif

// Code that depends on the instruction set is in a namespace that the build names, so that several
// builds can be linked into one library.
namespace hyperseg::HYPERSEG_ISA {

#if defined(__AVX512F__)
constexpr int kLanes = 16;
#elif defined(__AVX2__)
constexpr int kLanes = 8;
#else
constexpr int kLanes = 4;
#endif
#if defined(__AVX512F__) || defined(__aarch64__)
constexpr int kRegisters = 32;
#else
constexpr int kRegisters = 16;
#endif

using Vec = float __attribute__((vector_size(4 * kLanes)));
using IntVec = int32_t __attribute__((vector_size(4 * kLanes)));

// `count` floats, rounded up to whole vectors.
constexpr Index padded(Index count) { return round_up(count, kLanes); }
// How many lanes are in use when `left` floats remain.
ALWAYS_INLINE int active_lanes(Index left) {
  return static_cast<int>(std::min<Index>(left, kLanes));
}

ALWAYS_INLINE Vec splat(float x) { return x - Vec{}; }

ALWAYS_INLINE IntVec lane_indices() {
  IntVec numbers;
  UNROLL for (int i = 0; i < kLanes; ++i) numbers[i] = i;
  return numbers;
}

// Loads and stores need no alignment. In a `using`, Clang would disregard that.
typedef float UnalignedVec __attribute__((vector_size(4 * kLanes), aligned(4)));
ALWAYS_INLINE Vec load(const float* p) { return *reinterpret_cast<const UnalignedVec*>(p); }
ALWAYS_INLINE void store(float* p, Vec v) { *reinterpret_cast<UnalignedVec*>(p) = v; }

// The same for the first `n` lanes alone; the others load as 0. AddressSanitizer cannot see masked
// instructions, so its builds take the plain form.
#if defined(__AVX512F__) && !defined(HYPERSEG_SANITIZED)
ALWAYS_INLINE Vec load(const float* p, int n) { return _mm512_maskz_loadu_ps((1u << n) - 1, p); }
ALWAYS_INLINE void store(float* p, Vec v, int n) { _mm512_mask_storeu_ps(p, (1u << n) - 1, v); }
#elif defined(__AVX2__) && !defined(HYPERSEG_SANITIZED)
ALWAYS_INLINE Vec load(const float* p, int n) {
  return n == kLanes ? load(p) : _mm256_maskload_ps(p, (__m256i)(lane_indices() < n));
}
ALWAYS_INLINE void store(float* p, Vec v, int n) {
  n == kLanes ? store(p, v) : _mm256_maskstore_ps(p, (__m256i)(lane_indices() < n), v);
}
#elif defined(__wasm_simd128__)  // There, a `memcpy` calls out of the module.
ALWAYS_INLINE Vec load(const float* p, int n) {
  if (__builtin_expect(n == kLanes, 1)) return load(p);
  Vec v{};
  UNROLL for (int i = 0; i < kLanes - 1; ++i) v[i] = i < n ? p[i] : 0;
  return v;
}
ALWAYS_INLINE void store(float* p, Vec v, int n) {
  if (__builtin_expect(n == kLanes, 1)) return store(p, v);
  UNROLL for (int i = 0; i < kLanes - 1; ++i) if (i < n) p[i] = v[i];
}
#else
ALWAYS_INLINE Vec load(const float* p, int n) {
  if (n == kLanes) return load(p);
  Vec v{};
  std::memcpy(&v, p, n * sizeof(float));
  return v;
}
ALWAYS_INLINE void store(float* p, Vec v, int n) {
  n == kLanes ? store(p, v) : static_cast<void>(std::memcpy(p, &v, n * sizeof(float)));
}
#endif

#if defined(__AVX512F__)
ALWAYS_INLINE Vec clamp_min(Vec x, Vec low) { return _mm512_max_ps(low, x); }
ALWAYS_INLINE Vec clamp_max(Vec x, Vec high) { return _mm512_min_ps(high, x); }
ALWAYS_INLINE Vec reciprocal(Vec x) {
  const Vec guess = _mm512_rcp14_ps(x);
  return guess + guess * (1.0f - x * guess);  // One Newton step gives full precision.
}
#elif defined(__AVX2__)  // From a conditional, GCC makes a comparison and a blend.
ALWAYS_INLINE Vec clamp_min(Vec x, Vec low) { return _mm256_max_ps(low, x); }
ALWAYS_INLINE Vec clamp_max(Vec x, Vec high) { return _mm256_min_ps(high, x); }
ALWAYS_INLINE Vec reciprocal(Vec x) { return 1.0f / x; }
#else
ALWAYS_INLINE Vec clamp_min(Vec x, Vec low) { return low > x ? low : x; }
ALWAYS_INLINE Vec clamp_max(Vec x, Vec high) { return high < x ? high : x; }
ALWAYS_INLINE Vec reciprocal(Vec x) { return 1.0f / x; }
#endif

// 2^t, never infinite. The polynomial is a minimax fit on [0, 1], good to one rounding error.
ALWAYS_INLINE Vec exp2(Vec t) {
  const auto of_fraction = [](Vec f) INLINE_LAMBDA {
    const Vec high = 0.00901703f + f * 0.00186713f;
    return 1.0f + f * (0.69315131f + f * (0.24016445f + f * (0.05579991f + f * high)));
  };
  t = clamp_max(t, splat(125));
#if defined(__AVX512F__)
  return _mm512_scalef_ps(of_fraction(_mm512_reduce_ps(t, _MM_FROUND_TO_NEG_INF)), t);
#else
  t = clamp_min(t, splat(-125));
  const Vec magic = splat(12582912 + 127);  // Adding it leaves a float's exponent in the low bits.
  const Vec rounded = (t - 0.5f) + magic;
  return of_fraction(t - (rounded - magic)) * (Vec)((IntVec)rounded << 23);
#endif
}

constexpr float kLog2E = 1.44269504f;
ALWAYS_INLINE Vec exp(Vec x) { return exp2(x * kLog2E); }
ALWAYS_INLINE Vec sigmoid(Vec x) { return reciprocal(1.0f + exp2(x * -kLog2E)); }

// Interleaves the first (kHalf = 0) or the second halves of `a` and `b`.
template <int kHalf, int... kLane>
ALWAYS_INLINE Vec zip(Vec a, Vec b, std::integer_sequence<int, kLane...>) {
  return SHUFFLE(IntVec, a, b, (kHalf * kLanes / 2 + kLane / 2 + kLane % 2 * kLanes)...);
}

// Turns `rows` (up to kLanes) rows of `cols` floats into `cols` whole vectors, padded with zeros.
inline void transpose(const float* in, Index in_stride, int rows, Index cols, float* out,
                      Index out_stride) {
  constexpr auto kAll = std::make_integer_sequence<int, kLanes>();
  for (Index c = 0; c < cols; c += kLanes) {
    const int n = active_lanes(cols - c);
    Vec v[kLanes], next[kLanes];
    UNROLL for (int i = 0; i < kLanes; ++i) v[i] =
        i < rows ? load(in + i * in_stride + c, n) : Vec{};
    UNROLL for (int round = 1; round < kLanes; round *= 2) {
      UNROLL for (int i = 0; i < kLanes / 2; ++i) {
        next[2 * i] = zip<0>(v[i], v[i + kLanes / 2], kAll);
        next[2 * i + 1] = zip<1>(v[i], v[i + kLanes / 2], kAll);
      }
      UNROLL for (int i = 0; i < kLanes; ++i) v[i] = next[i];
    }
    UNROLL for (int i = 0; i < kLanes; ++i) {
      if (i < n) store(out + (c + i) * out_stride, v[i]);
    }
  }
}

// Asks for memory that will soon be read. `p + ahead` need not be inside a buffer.
template <typename T>
ALWAYS_INLINE void prefetch(const T* p, Index ahead) {
  __builtin_prefetch(
      reinterpret_cast<const void*>(reinterpret_cast<uintptr_t>(p) + ahead * sizeof(T)));
}

// Copies `count` floats, and fills the last vector of `out` with zeros.
ALWAYS_INLINE void copy_padded(const float* in, Index count, float* out) {
  for (Index i = 0; i < count; i += kLanes) store(out + i, load(in + i, active_lanes(count - i)));
}

}  // namespace hyperseg::HYPERSEG_ISA
