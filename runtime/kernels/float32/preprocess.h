// Preprocessing: resizes, pads and normalises a caller's image. The resize gives the same bytes as
// Pillow's bilinear one: horizontal first, and rounded to bytes after each axis.
#pragma once

#include "../executor.h"
#include "../image_params.h"
#include "../simd.h"

namespace hyperseg::HYPERSEG_ISA {

inline void copy_as_rgb(const Bitmap bitmap, Index y, uint8_t* out) {
  const uint8_t* in = bitmap.data + y * bitmap.stride;
  if (bitmap.step == 3 && bitmap.red == 0) {
    std::memcpy(out, in, 3 * bitmap.size.width);
    return;
  }
  for (Index x = 0; x < bitmap.size.width; ++x, in += bitmap.step, out += 3)
    out[0] = in[bitmap.red], out[1] = in[bitmap.green], out[2] = in[bitmap.blue];
}

inline void resize_horizontal(const Bitmap bitmap, Index y, const FixedPointTaps taps, Index width,
                              uint8_t* out) {
  using Sums = int32_t __attribute__((vector_size(16)));
  using Pixel = uint8_t __attribute__((vector_size(16)));
  const Index bytes = bitmap.size.width * bitmap.step;
  const ScratchOf<uint8_t> row(bytes + 3);  // Four bytes are read for each pixel.
  std::memcpy(row, bitmap.data + y * bitmap.stride, bytes);
  std::memset(row + bytes, 0, 3);
  const int32_t* weight = taps.weights;
  for (Index x = 0; x < width; ++x, out += 3) {
    Sums sum = Sums{} + (1 << (FixedPointTaps::kBits - 1));
    const uint8_t* in = row + taps.first[x] * bitmap.step;
    for (Index t = 0; t < taps.width; ++t, in += bitmap.step) {
      int32_t word;
      std::memcpy(&word, in, 4);
      const Pixel wide = SHUFFLE(Pixel, (Pixel)Sums{word}, Pixel{}, 0, 16, 16, 16, 1, 16, 16, 16, 2,
                                 16, 16, 16, 3, 16, 16, 16);
      sum += (Sums)wide * *weight++;
    }
    sum >>= FixedPointTaps::kBits;
    sum = sum > 255 ? Sums{} + 255 : sum;
    out[0] = sum[bitmap.red], out[1] = sum[bitmap.green], out[2] = sum[bitmap.blue];
  }
}

inline void resize_vertical(const uint8_t* rows, Index bytes, const FixedPointTaps taps, Index y,
                            uint8_t* __restrict out) {
  const ScratchOf<int32_t> storage(bytes);
  int32_t* __restrict sums = storage;
  for (Index i = 0; i < bytes; ++i) sums[i] = 1 << (FixedPointTaps::kBits - 1);
  for (Index t = 0; t < taps.width; ++t) {
    const uint8_t* row = rows + (taps.first[y] + t) * bytes;
    const int32_t weight = taps.weights[y * taps.width + t];
    for (Index i = 0; i < bytes; ++i) sums[i] += weight * row[i];
  }
  for (Index i = 0; i < bytes; ++i) out[i] = std::min(sums[i] >> FixedPointTaps::kBits, 255);
}

// The position that stands for i when an axis is mirrored about its ends, again and again.
inline Index symmetric_index(Index i, Index size) {
  i %= 2 * size;
  return i < size ? i : 2 * size - 1 - i;
}

// `intermediate` has room for the image's rows at the content's width, if the heights differ.
inline void resize_and_pad(const Executor& executor, const Bitmap& bitmap, const ResizePad& resize,
                           uint8_t* intermediate, uint8_t* out) {
  const Index width = resize.content.width, used = 3 * width, stride = 3 * resize.canvas.width;
  const auto source_row = [&](Index y, uint8_t* to) {
    width == bitmap.size.width ? copy_as_rgb(bitmap, y, to)
                               : resize_horizontal(bitmap, y, resize.columns, width, to);
  };
  const bool same_height = bitmap.size.height == resize.content.height;
  if (!same_height)
    executor.parallel_for_rows(bitmap.size.height,
                               [&](Index y) { source_row(y, intermediate + y * used); });
  executor.parallel_for_rows(resize.content.height, [&](Index y) {
    uint8_t* row = out + y * stride;
    same_height ? source_row(y, row) : resize_vertical(intermediate, used, resize.rows, y, row);
    std::memset(row + used, 0, stride - used);
    for (Index x = width; resize.mirror && x < resize.canvas.width; ++x)
      std::memcpy(row + 3 * x, row + 3 * symmetric_index(x, width), 3);
  });
  for (Index y = resize.content.height; y < resize.canvas.height; ++y) {
    resize.mirror ? std::memcpy(out + y * stride,
                                out + symmetric_index(y, resize.content.height) * stride, stride)
                  : std::memset(out + y * stride, 0, stride);
  }
}

// out = (x - mean) * gain, for RGB bytes.
inline void normalise(const Executor& executor, const uint8_t* x, Size size, const float* mean,
                      const float* gain, float* out) {
  constexpr Index kRun = 3 * 16;
  executor.parallel_for_rows(size.height, [&](Index y) {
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
