// What the int8 kernels take. hyperseg_jax/ops/int8.py defines their results, which every build
// gives exactly. An activation is uint8, with a scale and a zero point per channel; a weight is
// int8, symmetric, with a scale per output channel.
#pragma once

#include "../layers.h"

namespace hyperseg {

constexpr Index kChannelBlock = 16;  // Channels are padded to a multiple of it in every array here.

// Quantised activations in a blocked layout, [height][quads][channels / 4][4 pixels][4 channels]. A
// quad is four neighbouring pixels. That is the order in which saturating packs leave four pixels'
// sums, and a GEMM reads four channels of a pixel at a time, so neither needs a shuffle.
struct Int8Image {
  uint8_t* data;
  Size size;
  Index channels;

  ALWAYS_INLINE static Index bytes(Size size, Index channels) {
    return size.height * round_up(size.width, 4) * round_up(channels, kChannelBlock);
  }
  ALWAYS_INLINE Index quads() const { return ceil_div(size.width, 4); }
  ALWAYS_INLINE Index stride() const { return 4 * round_up(channels, kChannelBlock); }
  ALWAYS_INLINE uint8_t* quad(Index y, Index q) const {
    return data + (y * quads() + q) * stride();
  }
  // Channel c of a pixel is at `channel_offset(c)` from here.
  ALWAYS_INLINE uint8_t* pixel(Index y, Index x) const { return quad(y, x >> 2) + 4 * (x & 3); }
  ALWAYS_INLINE static Index channel_offset(Index c) { return (c >> 2) * 16 + (c & 3); }
};

// Requantisation of int32 accumulators to uint8: round((sum + bias) * scale), saturated, which
// also does for ReLU and ReLU6.
// With SiLU that gives 256ths instead, and the byte is silu * gain / 2^15 + offset.
struct RequantParams {
  const int32_t* bias;  // The input zero points are folded in.
  const float* scale;
  const int32_t *gain = nullptr, *offset = nullptr;
};

// A GEMM's input: `count` quads, `stride` bytes apart.
struct Quads {
  const uint8_t* data;
  Index stride, count;
};

// Where the weights of output c start, with `k_groups` for each output.
ALWAYS_INLINE Index weights_at(Index c, Index k_groups) {
  return (c & -kChannelBlock) * 4 * k_groups + (c & (kChannelBlock - 1)) * 4;
}

constexpr int kPassGroups = 4;

// A GEMM's packed weights and its requantisation.
struct Int8Layer {
  const int8_t* weights;    // [outputs / 16][k_groups][16][4]. Null if it is left out.
  Index k_groups, outputs;  // A k-group is four inputs: one lane of a dot product.
  RequantParams requant;
  // Small weights let a CPU without a dot product of bytes add in 16 bits. A pair is the weights of
  // an even and the next input.
  bool paired = false;  // No pair sums past 128.
  // Besides, in each run of kPassGroups k-groups, the magnitudes in the first pairs add up to at
  // most 255, and so do those in the second pairs.
  bool short_sums = false;

  ALWAYS_INLINE void measure_weights() {
    constexpr int kPairs = 2 * kChannelBlock;
    int16_t largest_pair[kPairs] = {}, largest_run[kPairs] = {};
    const int8_t* group = weights;
    for (Index c = 0; c < outputs; c += kChannelBlock) {
      int16_t run[kPairs];
      for (Index k = 0; k < k_groups; ++k, group += 2 * kPairs) {
        const int16_t kept = k % kPassGroups ? -1 : 0;
        if (k == 0) std::fill_n(run, kPairs, 0);
        _Pragma("GCC unroll 1") for (int i = 0; i < kPairs; ++i) {
          const auto size = [](int16_t x) INLINE_LAMBDA { return std::max<int16_t>(x, -x); };
          int16_t both;
          __builtin_memcpy(&both, group + 2 * i, 2);
          const int16_t a = static_cast<int16_t>(both * 256) >> 8, b = both >> 8;
          run[i] = (run[i] & kept) + size(a) + size(b);
          largest_pair[i] = std::max(largest_pair[i], size(a + b));
          largest_run[i] = std::max(largest_run[i], run[i]);
        }
      }
    }
    int16_t pair = 0, run = 0;
    for (int i = 0; i < kPairs; ++i)
      pair = std::max(pair, largest_pair[i]), run = std::max(run, largest_run[i]);
    paired = pair <= 128, short_sums = paired && run <= 255;
  }
};

// A depthwise convolution multiplies the `lane_pixels` neighbouring pixels in a lane at a time:
// four as bytes, or two as shorts. A row of its taps is packed once for each pixel of a lane that
// it may start at, and then takes up to this many lanes.
ALWAYS_INLINE constexpr Index tap_lanes(Index size, Index lane_pixels) {
  return ceil_div(lane_pixels - 1 + size, lane_pixels);
}

struct Int8Depthwise {
  const int8_t* taps;  // [channels / 16][size][lane_pixels][tap_lanes][16][4 bytes]
  ConvWindow window;
  RequantParams requant;
  const int32_t* padding;  // Each channel's zero point, in all four bytes.
};

// The depthwise convolutions that there are micro-kernels for.
ALWAYS_INLINE bool has_int8_depthwise_kernel(ConvWindow w) {
  return w.size == 3 ? w.pad_before <= 1
                     : w.pad_before == 2 || (w.pad_before == 1 && w.stride == 2);
}

struct Int8Conv {
  Int8Layer layer;  // Its k-groups are [size][size][inputs / 4].
  ConvWindow window;
  const uint8_t* zero_points;

  ALWAYS_INLINE bool is_pointwise() const { return window.size == 1 && window.stride == 1; }
  ALWAYS_INLINE Index workspace(Size out) const {
    return is_pointwise() ? 0 : out.height * ceil_div(out.width, 4) * 16 * layer.k_groups;
  }
};

// Squeeze-excite. Its two small layers are floats, and read the mean of each channel's bytes.
struct Int8SqueezeExcite {
  Layer squeeze, excite;
  Index squeezed;  // 0 if the block has no squeeze-excite.
  // The output is (byte - zero_point) * round(sigmoid * ratio) / 256 + new_zero_point.
  const float* ratio;
  const int32_t *zero_points, *new_zero_points;
};

struct Int8MBConv {
  Int8Layer expand;  // A stem reads the image: its k-groups are three rows of 12 bytes.
  Int8Depthwise depthwise;
  Int8SqueezeExcite se;
  Int8Layer project;
  ConvWindow stem;
  const uint8_t* stem_zero_points;  // The colour that pads the image.
  const int32_t* residual;          // What an input byte adds to the projection's sum. May be null.
  Index hidden;

  ALWAYS_INLINE Index workspace(Size out) const { return Int8Image::bytes(out, hidden); }
};

// Sixteen times four generated weights, from the signal's k-groups [first, first + k_groups).
struct MapperPanel {
  int32_t bias[4][16];
  float scale[4][16];
  const int8_t* weights;  // [k_groups][4][16][4]
  Index first, k_groups;
};

// An inverted residual block with an input halo. A patch's weights come out of the panels as
// pw1 [hidden][k_groups][4], dw [hidden][3][4] and pw2 [outputs][hidden / 4][4].
struct Int8MetaBlock {
  const MapperPanel* panels;
  Index panel_count;
  // Of the concatenated input: the skip's, the coarser block's, and one of any coordinates.
  Index k_groups;
  const uint8_t* zero_points;  // [k_groups][4]
  Index hidden, outputs;
  RequantParams pw1, dw, pw2;  // Without the zero point correction, which depends on the patch.
  bool coordinates;
  bool floats;  // The output is [height][width][outputs] floats: (sum + bias) * scale.
};

}  // namespace hyperseg
