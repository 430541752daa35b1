// An ordinary convolution, and the ways between floats and bytes.
#pragma once

#include "product.h"

namespace hyperseg::HYPERSEG_ISA {

inline void unfold_row(const ByteConv& conv, const Tiles& x, Index y, Index width, uint8_t* out) {
  const Window w = conv.window;
  const Index groups = ceil_div(x.channels, 4), stride = 16 * conv.layer.steps;
  for (Index column = 0; column < round_up(width, 4); ++column) {
    uint8_t* to = out + column / 4 * stride + column % 4 * 4;
    for (Index tap = 0; tap < w.size * w.size; ++tap) {
      const Index row = y * w.stride - w.before + tap / w.size;
      const Index at = column * w.stride - w.before + tap % w.size;
      const bool inside = row >= 0 && row < x.size.height && at >= 0 && at < x.size.width;
      const uint8_t* from = inside ? x.pixel(row, at) : conv.zeros;
      for (Index g = 0; g < groups; ++g, to += 16, from += inside ? 16 : 4)
        std::memcpy(to, from, 4);
    }
  }
}

inline void conv(const Workers& workers, const ByteConv& conv, const Tiles& x, const Tiles& out,
                 uint8_t* workspace) {
  const uint8_t* in = conv.is_pointwise() ? x.data : workspace;
  const Index stride = conv.is_pointwise() ? x.stride() : 16 * conv.layer.steps;
  if (!conv.is_pointwise()) {
    workers.run_rows(out.size.height, [&](Index y) {
      unfold_row(conv, x, y, out.size.width, workspace + y * out.quads() * stride);
    });
  }
  share_product(workers, out.size.height * out.quads(), conv.layer,
                [&](Range quads, Range channels) {
                  multiply({in + quads.begin * stride, stride, quads.size()}, conv.layer, channels,
                           ToTiles{out.quad(0, quads.begin), out.stride()});
                });
}

// Calls `visit(bytes, c, count, offset)` for each vector of each quad. `offset(p)` is where its
// pixel p is in an image of floats, or -1 past the row's end.
template <typename Visit>
void for_each_vector(const Workers& workers, const Tiles& tiles, const Visit& visit) {
  workers.run_rows(tiles.size.height, [&](Index y) {
    const Tiles own = tiles;
    for (Index q = 0; q < own.quads(); ++q) {
      for (Index c = 0; c < own.channels; c += kLanes) {
        visit(own.quad(y, q) + 4 * c, c, lanes(own.channels - c), [&](int p) INLINE_LAMBDA {
          const Index x = 4 * q + p;
          return x < own.size.width ? (y * own.size.width + x) * own.channels + c : -1;
        });
      }
    }
  });
}

// byte = round(x * gain + zero), saturated.
inline void quantise(const Workers& workers, const float* x, const float* gain, const float* zero,
                     const Tiles& out) {
  for_each_vector(workers, out, [=](uint8_t* to, Index c, int n, const auto& offset) INLINE_LAMBDA {
    const auto pixel = [&](int p) INLINE_LAMBDA {
      const Vec v = offset(p) < 0 ? Vec{} : load(x + offset(p), n);
      return nearest(at_most(v * load(gain + c, n) + load(zero + c, n), splat(255)));
    };
    store_ints(to, to_bytes(to_shorts(pixel(0), pixel(1)), to_shorts(pixel(2), pixel(3))));
  });
}

// out = (byte - zero) * step.
inline void dequantise(const Workers& workers, const Tiles& x, const float* step, const float* zero,
                       float* out) {
  for_each_vector(workers, x, [=](uint8_t* from, Index c, int n, const auto& offset) INLINE_LAMBDA {
    const Bytes pixels = swap_axes(load_ints(from));
    UNROLL for (int p = 0; p < 4; ++p) {
      const Vec v = (to_floats(byte_of(pixels, p)) - load(zero + c, n)) * load(step + c, n);
      if (offset(p) >= 0) store(out + offset(p), v, n);
    }
  });
}

}  // namespace hyperseg::HYPERSEG_ISA
