// The integer vector types, and what the compiler's vector extension does with them on any CPU.
#pragma once

#include "../simd.h"

namespace hyperseg::HYPERSEG_ISA {

using ByteVec = IntVec;  // Four to a lane.
using UintVec = uint32_t __attribute__((vector_size(4 * kLanes)));
using ShortVec = int16_t __attribute__((vector_size(4 * kLanes)));
constexpr Index kVectorBytes = 4 * kLanes;

ALWAYS_INLINE IntVec load_ints(const void* p) {
  IntVec v;
  return std::memcpy(&v, p, sizeof v), v;
}
ALWAYS_INLINE void store_ints(void* p, IntVec v) { std::memcpy(p, &v, sizeof v); }
// Four bytes, in every lane.
ALWAYS_INLINE ByteVec broadcast4(const uint8_t* p) {
  int32_t word;
  return std::memcpy(&word, p, 4), word - ByteVec{};
}

// In each 128 bits, four lanes out of those of `x` (0 to 3) and `y` (4 to 7).
template <int... kFrom, int... kLane>
ALWAYS_INLINE IntVec shuffle4_lanes(IntVec x, IntVec y, std::integer_sequence<int, kLane...>) {
  constexpr int kOf[] = {kFrom % 4 + kFrom / 4 * kLanes...};
  return SHUFFLE(IntVec, x, y, (kLane / 4 * 4 + kOf[kLane % 4])...);
}
template <int... kFrom>
ALWAYS_INLINE IntVec shuffle4(IntVec x, IntVec y) {
  return shuffle4_lanes<kFrom...>(x, y, std::make_integer_sequence<int, kLanes>());
}

// Transposes each 4 x 4 bytes: from four channels in a lane to four pixels in a lane, or back.
template <int... kByte>
ALWAYS_INLINE ByteVec transpose_bytes(ByteVec x, std::integer_sequence<int, kByte...>) {
  using Each = uint8_t __attribute__((vector_size(kVectorBytes)));
  return (ByteVec)SHUFFLE(Each, (Each)x, (Each)x,
                          (kByte / 16 * 16 + kByte % 4 * 4 + kByte / 4 % 4)...);
}

}  // namespace hyperseg::HYPERSEG_ISA
