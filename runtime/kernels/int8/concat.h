// Concatenates a decoder block's input: the skip, the upsampled coarser block and the coordinates.
// Its quad i holds the pixels from 4i - 1 on, so that a patch with its halo starts at a whole quad.
// Positions outside the image are reflected.
#pragma once

#include "simd_int8.h"

namespace hyperseg::HYPERSEG_ISA {

// Quad i of a row of `quads`. `row` points at the vector of channels that is wanted.
ALWAYS_INLINE ByteVec shifted_quad(const uint8_t* row, Index stride, Index i, Index quads) {
  const auto quad = [&](Index q) INLINE_LAMBDA { return load_ints(row + q * stride); };
  if (i == 0) return shuffle4<1, 0, 1, 2>(quad(0), quad(0));
  if (i == quads) return shuffle4<3, 2, 2, 2>(quad(i - 1), quad(i - 1));
  return shuffle4<3, 4, 5, 6>(quad(i - 1), quad(i));
}

// The pixels of a coarser row that quad i is blended from, with weights 3 and 1.
struct UpsampleSources {
  ByteVec nearer, farther;
};
ALWAYS_INLINE UpsampleSources upsample_sources(const uint8_t* row, Index stride, Index i,
                                               Index quads) {
  const ByteVec a = load_ints(row + (i ? (i - 1) >> 1 : 0) * stride);
  if (i == 0) return {shuffle4<0, 0, 0, 1>(a, a), shuffle4<1, 0, 1, 0>(a, a)};
  if (i == quads && i % 2) return {shuffle4<1, 1, 1, 1>(a, a), shuffle4<1, 0, 0, 0>(a, a)};
  if (i == quads) return {shuffle4<3, 3, 3, 3>(a, a), shuffle4<3, 2, 2, 2>(a, a)};
  if (i % 2) return {shuffle4<1, 2, 2, 3>(a, a), shuffle4<2, 1, 3, 2>(a, a)};
  const ByteVec b = load_ints(row + (i >> 1) * stride);
  return {shuffle4<3, 4, 4, 5>(a, b), shuffle4<4, 3, 5, 4>(a, b)};
}

ALWAYS_INLINE ByteVec bilinear_blend(UpsampleSources nearer, UpsampleSources farther) {
  const auto half = [&](auto widen) INLINE_LAMBDA {
    const ShortVec sides = widen(nearer.farther) + widen(farther.nearer);
    return ((widen(nearer.nearer) * 3 + sides) * 3 + widen(farther.farther) + 8) >> 4;
  };
  return pack_u8(half([](ByteVec x) INLINE_LAMBDA { return widen_low(x); }),
                 half([](ByteVec x) INLINE_LAMBDA { return widen_high(x); }));
}

// From 0 to 254, so that the middle is a whole number.
inline uint32_t coordinate(Index i, Index size) {
  return static_cast<uint32_t>((508 * std::max<Index>(0, reflect(i, size)) + size - 1) /
                               (2 * size - 2));
}

// Writes `quads` of row y, `stride` apart, and may overwrite the vector after them. `columns` is
// null, or has the coordinate of each of their pixels.
inline void concat_row(const Int8Image skip, const Int8Image coarser, Index y, Range quads,
                       const uint32_t* columns, uint8_t* out, Index stride) {
  using Step = uint32_t __attribute__((vector_size(16)));
  const uint32_t row_coordinate = coordinate(y, skip.size.height) << 8;
  y = reflect(y, skip.size.height);
  const uint8_t *features = skip.quad(y, 0), *nearer = nullptr, *further = nullptr;
  if (coarser.channels)
    nearer = coarser.quad(y / 2, 0),
    further = coarser.quad(far_neighbour(y, coarser.size.height), 0);
  const Index all = skip.quads(), upsampled = 4 * round_up(skip.channels, 4);
  for (Index i = quads.begin; i < quads.end; ++i, out += stride) {
    for (Index c = 0; c < skip.channels; c += kLanes)
      store_ints(out + 4 * c, shifted_quad(features + 4 * c, skip.stride(), i, all));
    for (Index c = 0; c < coarser.channels; c += kLanes) {
      store_ints(out + upsampled + 4 * c,
                 bilinear_blend(upsample_sources(nearer + 4 * c, coarser.stride(), i, all),
                                upsample_sources(further + 4 * c, coarser.stride(), i, all)));
    }
    if (columns) {
      Step both;
      std::memcpy(&both, columns + 4 * (i - quads.begin), 16);
      both |= row_coordinate;
      std::memcpy(out + stride - 16, &both, 16);
    }
  }
}

}  // namespace hyperseg::HYPERSEG_ISA
