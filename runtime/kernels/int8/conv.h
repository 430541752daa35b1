// An ordinary convolution as im2col and GEMM, and quantisation and dequantisation.
#pragma once

#include "gemm.h"

namespace hyperseg::HYPERSEG_ISA {

inline void im2col_row(const Int8Conv& conv, const Int8Image& x, Index y, Index width,
                       uint8_t* out) {
  const ConvWindow w = conv.window;
  const Index groups = ceil_div(x.channels, 4), stride = 16 * conv.layer.k_groups;
  for (Index column = 0; column < round_up(width, 4); ++column) {
    uint8_t* to = out + column / 4 * stride + column % 4 * 4;
    for (Index tap = 0; tap < w.size * w.size; ++tap) {
      const Index row = y * w.stride - w.pad_before + tap / w.size;
      const Index at = column * w.stride - w.pad_before + tap % w.size;
      const bool inside = row >= 0 && row < x.size.height && at >= 0 && at < x.size.width;
      const uint8_t* from = inside ? x.pixel(row, at) : conv.zero_points;
      for (Index g = 0; g < groups; ++g, to += 16, from += inside ? 16 : 4)
        std::memcpy(to, from, 4);
    }
  }
}

inline void conv(const Executor& executor, const Int8Conv& conv, const Int8Image& x,
                 const Int8Image& out, uint8_t* workspace) {
  const uint8_t* in = conv.is_pointwise() ? x.data : workspace;
  const Index stride = conv.is_pointwise() ? x.stride() : 16 * conv.layer.k_groups;
  if (!conv.is_pointwise()) {
    executor.parallel_for_rows(out.size.height, [&](Index y) {
      im2col_row(conv, x, y, out.size.width, workspace + y * out.quads() * stride);
    });
  }
  parallel_gemm(executor, out.size.height * out.quads(), conv.layer,
                [&](Range quads, Range channels) {
                  gemm({in + quads.begin * stride, stride, quads.size()}, conv.layer, channels,
                       ImageEpilogue{out.quad(0, quads.begin), out.stride()});
                });
}

// Calls `visit(bytes, c, count, offset)` for each vector of each quad. `offset(p)` is where its
// pixel p is in an image of floats, or -1 past the row's end.
template <typename Visit>
void for_each_vector(const Executor& executor, const Int8Image& image, const Visit& visit) {
  executor.parallel_for_rows(image.size.height, [&](Index y) {
    const Int8Image own = image;
    for (Index q = 0; q < own.quads(); ++q) {
      for (Index c = 0; c < own.channels; c += kLanes) {
        visit(own.quad(y, q) + 4 * c, c, active_lanes(own.channels - c), [&](int p) INLINE_LAMBDA {
          const Index x = 4 * q + p;
          return x < own.size.width ? (y * own.size.width + x) * own.channels + c : -1;
        });
      }
    }
  });
}

// byte = round(x * gain + zero_point), saturated.
inline void quantise(const Executor& executor, const float* x, const float* gain,
                     const float* zero_point, const Int8Image& out) {
  for_each_vector(
      executor, out, [=](uint8_t* to, Index c, int n, const auto& offset) INLINE_LAMBDA {
        const auto pixel = [&](int p) INLINE_LAMBDA {
          const Vec v = offset(p) < 0 ? Vec{} : load(x + offset(p), n);
          return round_to_int(
              clamp_max(v * load(gain + c, n) + load(zero_point + c, n), splat(255)));
        };
        store_ints(to, pack_u8(pack_i16(pixel(0), pixel(1)), pack_i16(pixel(2), pixel(3))));
      });
}

// out = (byte - zero_point) * scale.
inline void dequantise(const Executor& executor, const Int8Image& x, const float* scale,
                       const float* zero_point, float* out) {
  for_each_vector(
      executor, x, [=](uint8_t* from, Index c, int n, const auto& offset) INLINE_LAMBDA {
        const ByteVec pixels = transpose_4x4(load_ints(from));
        UNROLL for (int p = 0; p < 4; ++p) {
          const Vec v =
              (to_floats(byte_of(pixels, p)) - load(zero_point + c, n)) * load(scale + c, n);
          if (offset(p) >= 0) store(out + offset(p), v, n);
        }
      });
}

}  // namespace hyperseg::HYPERSEG_ISA
