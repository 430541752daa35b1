// What the int8 kernels take. hyperseg_jax/ops/integer.py defines their results, which every build
// gives exactly. An activation is an unsigned byte, with a step and a zero for each channel; a
// weight is a signed byte, with a step for each output.
#pragma once

#include "../layers.h"

namespace hyperseg {

constexpr Index kBlock = 16;  // Channels are padded to a multiple of it in every array here.

// An image of bytes, as [height][quads][channels / 4][4 pixels][4 channels]. A quad is four
// neighbouring pixels. That is the order in which saturating packs leave four pixels' sums, and a
// product reads four channels of a pixel at a time, so neither needs a shuffle.
struct Tiles {
  uint8_t* data;
  Size size;
  Index channels;

  ALWAYS_INLINE static Index bytes(Size size, Index channels) {
    return size.height * round_up(size.width, 4) * round_up(channels, kBlock);
  }
  ALWAYS_INLINE Index quads() const { return ceil_div(size.width, 4); }
  ALWAYS_INLINE Index stride() const { return 4 * round_up(channels, kBlock); }
  ALWAYS_INLINE uint8_t* quad(Index y, Index q) const {
    return data + (y * quads() + q) * stride();
  }
  // Channel c of a pixel is at `place(c)` from here.
  ALWAYS_INLINE uint8_t* pixel(Index y, Index x) const { return quad(y, x >> 2) + 4 * (x & 3); }
  ALWAYS_INLINE static Index place(Index c) { return (c >> 2) * 16 + (c & 3); }
};

// From sums to bytes: round((sum + bias) * scale), saturated, which also does for ReLU and ReLU6.
// With SiLU that gives 256ths instead, and the byte is silu * gain / 2^15 + offset.
struct Finish {
  const int32_t* bias;  // The inputs' zeros are folded in.
  const float* scale;
  const int32_t *gain = nullptr, *offset = nullptr;
};

struct ByteLayer {
  const int8_t* weights;  // [outputs / 16][steps][16][4]. Null if the layer is left out.
  Index steps, outputs;   // A step is four inputs.
  bool paired;            // No two weights of an even and the next input can sum past 128.
  Finish finish;
};

struct ByteFilter {
  // [channels / 16][size][4 shifts][2][16][4]: a row of taps that starts `shift` pixels into a
  // quad, over that quad and the next.
  const int8_t* taps;
  Window window;
  Finish finish;
  const int32_t* padding;  // Each channel's zero, in all four bytes.
};

// The filters that there are kernels for.
ALWAYS_INLINE bool is_byte_filter(Window w) {
  return w.size == 3 ? w.before <= 1 : w.before == 2 || (w.before == 1 && w.stride == 2);
}

struct ByteConv {
  ByteLayer layer;  // Its steps are [size][size][inputs / 4].
  Window window;
  const uint8_t* zeros;

  ALWAYS_INLINE bool is_pointwise() const { return window.size == 1 && window.stride == 1; }
  ALWAYS_INLINE Index workspace(Size out) const {
    return is_pointwise() ? 0 : out.height * ceil_div(out.width, 4) * 16 * layer.steps;
  }
};

// Squeeze-excite. Its two small layers are floats, and read the mean of each channel's bytes.
struct ByteGate {
  Layer squeeze, excite;
  Index squeezed;      // 0 if the block has no gate.
  const float* ratio;  // A gated byte is (byte - zero) * round(gate * ratio) / 256 + new zero.
  const int32_t *zeros, *new_zeros;
};

struct ByteMBConv {
  ByteLayer expand;  // A stem reads the picture: its steps are three rows of twelve bytes.
  ByteFilter depthwise;
  ByteGate gate;
  ByteLayer project;
  Window stem;
  const uint8_t* stem_zeros;  // The colour that pads the picture.
  const int32_t* residual;    // What an input byte adds to the projection's sum. May be null.
  Index hidden;

  ALWAYS_INLINE Index workspace(Size out) const { return Tiles::bytes(out, hidden); }
};

// Sixteen times four generated weights, from `steps` of the signal's steps from `first` on.
struct MapperPanel {
  int32_t bias[4][16];
  float scale[4][16];
  const int8_t* weights;  // [steps][4][16][4]
  Index first, steps;
};

// An inverted residual block with an input halo. A patch's weights come out of the panels as
// pw1 [hidden][steps][4], dw [hidden][3][4] and pw2 [outputs][hidden / 4][4].
struct ByteMetaBlock {
  const MapperPanel* panels;
  Index panel_count;
  Index steps;  // Of the joined input: the skip's, the coarser block's, and one of any coordinates.
  const uint8_t* zeros;  // [steps][4]
  Index hidden, outputs;
  Finish pw1, dw, pw2;  // Without the inputs' zeros, whose share depends on the patch's weights.
  bool coordinates;
  bool floats;  // The output is [height][width][outputs] floats: (sum + bias) * scale.
};

}  // namespace hyperseg
