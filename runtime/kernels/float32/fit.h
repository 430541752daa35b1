// From a caller's picture to the network's input. The resize gives the same bytes as Pillow's
// bilinear one: sideways first, and rounded to bytes after each axis.
#pragma once

#include "../picture.h"
#include "../simd.h"
#include "../workers.h"

namespace hyperseg::HYPERSEG_ISA {

inline void copy_as_rgb(const Picture picture, Index y, uint8_t* out) {
  const uint8_t* in = picture.data + y * picture.stride;
  if (picture.step == 3 && picture.red == 0) {
    std::memcpy(out, in, 3 * picture.size.width);
    return;
  }
  for (Index x = 0; x < picture.size.width; ++x, in += picture.step, out += 3)
    out[0] = in[picture.red], out[1] = in[picture.green], out[2] = in[picture.blue];
}

inline void resize_sideways(const Picture picture, Index y, const ByteTaps taps, Index width,
                            uint8_t* out) {
  using Sums = int32_t __attribute__((vector_size(16)));
  using Pixel = uint8_t __attribute__((vector_size(16)));
  const Index bytes = picture.size.width * picture.step;
  const ScratchOf<uint8_t> row(bytes + 3);  // Four bytes are read for each pixel.
  std::memcpy(row, picture.data + y * picture.stride, bytes);
  std::memset(row + bytes, 0, 3);
  const int32_t* weight = taps.weights;
  for (Index x = 0; x < width; ++x, out += 3) {
    Sums sum = Sums{} + (1 << (ByteTaps::kBits - 1));
    const uint8_t* in = row + taps.first[x] * picture.step;
    for (Index t = 0; t < taps.width; ++t, in += picture.step) {
      int32_t word;
      std::memcpy(&word, in, 4);
      const Pixel wide = SHUFFLE(Pixel, (Pixel)Sums{word}, Pixel{}, 0, 16, 16, 16, 1, 16, 16, 16, 2,
                                 16, 16, 16, 3, 16, 16, 16);
      sum += (Sums)wide * *weight++;
    }
    sum >>= ByteTaps::kBits;
    sum = sum > 255 ? Sums{} + 255 : sum;
    out[0] = sum[picture.red], out[1] = sum[picture.green], out[2] = sum[picture.blue];
  }
}

inline void resize_down(const uint8_t* rows, Index bytes, const ByteTaps taps, Index y,
                        uint8_t* __restrict out) {
  const ScratchOf<int32_t> storage(bytes);
  int32_t* __restrict sums = storage;
  for (Index i = 0; i < bytes; ++i) sums[i] = 1 << (ByteTaps::kBits - 1);
  for (Index t = 0; t < taps.width; ++t) {
    const uint8_t* row = rows + (taps.first[y] + t) * bytes;
    const int32_t weight = taps.weights[y * taps.width + t];
    for (Index i = 0; i < bytes; ++i) sums[i] += weight * row[i];
  }
  for (Index i = 0; i < bytes; ++i) out[i] = std::min(sums[i] >> ByteTaps::kBits, 255);
}

// The position that stands for i when an axis is mirrored about its ends, again and again.
inline Index mirrored(Index i, Index size) {
  i %= 2 * size;
  return i < size ? i : 2 * size - 1 - i;
}

// `between` has room for the picture's rows at the content's width, if the heights differ.
inline void fit_picture(const Workers& workers, const Picture& picture, const Fit& fit,
                        uint8_t* between, uint8_t* out) {
  const Index width = fit.content.width, used = 3 * width, stride = 3 * fit.canvas.width;
  const auto source_row = [&](Index y, uint8_t* to) {
    width == picture.size.width ? copy_as_rgb(picture, y, to)
                                : resize_sideways(picture, y, fit.columns, width, to);
  };
  const bool same_height = picture.size.height == fit.content.height;
  if (!same_height)
    workers.run_rows(picture.size.height, [&](Index y) { source_row(y, between + y * used); });
  workers.run_rows(fit.content.height, [&](Index y) {
    uint8_t* row = out + y * stride;
    same_height ? source_row(y, row) : resize_down(between, used, fit.rows, y, row);
    std::memset(row + used, 0, stride - used);
    for (Index x = width; fit.mirror && x < fit.canvas.width; ++x)
      std::memcpy(row + 3 * x, row + 3 * mirrored(x, width), 3);
  });
  for (Index y = fit.content.height; y < fit.canvas.height; ++y) {
    fit.mirror
        ? std::memcpy(out + y * stride, out + mirrored(y, fit.content.height) * stride, stride)
        : std::memset(out + y * stride, 0, stride);
  }
}

// out = (x - mean) * gain, for RGB bytes.
inline void normalise(const Workers& workers, const uint8_t* x, Size size, const float* mean,
                      const float* gain, float* out) {
  constexpr Index kRun = 3 * 16;
  workers.run_rows(size.height, [&](Index y) {
    float means[kRun], gains[kRun];
    for (Index i = 0; i < kRun; ++i) means[i] = mean[i % 3], gains[i] = gain[i % 3];
    const uint8_t* __restrict in = x + 3 * y * size.width;
    float* __restrict to = out + 3 * y * size.width;
    Index left = 3 * size.width;
    for (; left >= kRun; left -= kRun, in += kRun, to += kRun) {
      _Pragma("GCC unroll 1") for (Index i = 0; i < kRun; ++i) to[i] =
          (in[i] - means[i]) * gains[i];
    }
    for (Index i = 0; i < left; ++i) to[i] = (in[i] - means[i]) * gains[i];
  });
}

}  // namespace hyperseg::HYPERSEG_ISA
