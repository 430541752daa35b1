// A coarse optical flow between two grey pictures: one shift for each block, by pyramidal
// Lucas-Kanade. hyperseg_jax/ops/smoothing.py has the plain definition.
#pragma once

#include "../executor.h"
#include "../simd.h"
#include "../smoothing_params.h"

namespace hyperseg::HYPERSEG_ISA {

constexpr Index kFlowBlock = Smoothing::kBlock;

// A picture whose edge pixels repeat without end.
struct ClampedImage {
  const float* data;
  Size size;
  Index channels = 1, stride = size.width * channels;

  // `count` pixels from (y, x) on. They are copied to `spare` if they reach over an edge.
  ALWAYS_INLINE const float* span(Index y, Index x, Index count, float* spare) const {
    const float* row = data + std::clamp<Index>(y, 0, size.height - 1) * stride;
    return x >= 0 && x + count <= size.width ? row + x * channels : copy(row, x, count, spare);
  }

  NEVER_INLINE const float* copy(const float* row, Index x, Index count, float* out) const {
    const Index begin = std::clamp<Index>(-x, 0, count);
    const Index end = std::clamp(size.width - x, begin, count);
    if (begin < end)
      std::memcpy(out + begin * channels, row + (x + begin) * channels,
                  (end - begin) * channels * sizeof(float));
    const float* last = row + (size.width - 1) * channels;
    for (Index c = 0; c < channels; ++c) {
      for (Index i = 0; i < begin; ++i) out[i * channels + c] = row[c];
      for (Index i = end; i < count; ++i) out[i * channels + c] = last[c];
    }
    return out;
  }
};

// Reads a block's rows from where a shift points, with bilinear weights.
class BlockWarp {
 public:
  ALWAYS_INLINE explicit BlockWarp(const float* shift)
      : y_(__builtin_floorf(shift[0])),
        x_(__builtin_floorf(shift[1])),
        down_(shift[0] - y_),
        right_(shift[1] - x_) {}

  // `spare` has room for two rows of `kFlowBlock + 1` pixels.
  ALWAYS_INLINE void row(const ClampedImage& image, Index y, Index x, float* spare,
                         float* out) const {
    const Index count = kFlowBlock + 1, next = image.channels;
    const float* top = image.span(y + y_, x + x_, count, spare);
    const float* bottom = image.span(y + y_ + 1, x + x_, count, spare + count * next);
    const Vec a = splat((1 - down_) * (1 - right_)), b = splat((1 - down_) * right_);
    const Vec c = splat(down_ * (1 - right_)), d = splat(down_ * right_);
    for (Index i = 0; i < kFlowBlock * next; i += kLanes) {
      store(out + i, a * load(top + i) + b * load(top + next + i) + c * load(bottom + i) +
                         d * load(bottom + next + i));
    }
  }

  ALWAYS_INLINE void row(const ClampedImage& plane, Index y, Index x, float* out) const {
    float spare[2 * (kFlowBlock + 1)];
    row(plane, y, x, spare, out);
  }

 private:
  int y_, x_;
  float down_, right_;
};

ALWAYS_INLINE float sum_of_lanes(Vec v) {
  float sum = 0;
  UNROLL for (int i = 0; i < kLanes; ++i) sum += v[i];
  return sum;
}

// The first `count` lanes, which may be none, and zeros.
ALWAYS_INLINE Vec first_lanes(Vec v, Index count) {
  return lane_indices() < static_cast<int>(count) ? v : Vec{};
}

// The part of a picture that one block covers.
struct BlockPlace {
  Index top, left, height, width;
  ALWAYS_INLINE BlockPlace(Size size, Index row, Index column)
      : top(row * kFlowBlock),
        left(column * kFlowBlock),
        height(std::min(kFlowBlock, size.height - top)),
        width(std::min(kFlowBlock, size.width - left)) {}
};

// One damped step, which is blind to a change of brightness, and at most one pixel long.
inline void refine_shift(const ClampedImage& grey, const ClampedImage& last, BlockPlace block,
                         float* shift) {
  constexpr float kDamping = 1000;
  const BlockWarp warp(shift);
  Vec yy{}, xx{}, xy{}, ey{}, ex{}, errors{}, dys{}, dxs{};
  float spare[3][kFlowBlock + 2], moved[kFlowBlock];
  const auto row = [&](Index i) INLINE_LAMBDA {
    return grey.span(block.top + i, block.left - 1, kFlowBlock + 2, spare[(i + 1) % 3]) + 1;
  };
  const float *above = row(-1), *own = row(0);
  for (Index i = 0; i < block.height; ++i) {
    const float* below = row(i + 1);
    warp.row(last, block.top + i, block.left, moved);
    for (Index x = 0; x < block.width; x += kLanes) {
      const Vec inside = first_lanes(splat(1), block.width - x), half = 0.5f * inside;
      const Vec dy = half * (load(below + x) - load(above + x));
      const Vec dx = half * (load(own + x + 1) - load(own + x - 1));
      const Vec error = inside * (load(own + x) - load(moved + x));
      yy += dy * dy, xx += dx * dx, xy += dx * dy, ey += error * dy, ex += error * dx;
      errors += error, dys += dy, dxs += dx;
    }
    above = own, own = below;
  }
  const float mean = sum_of_lanes(errors) / (block.height * block.width);
  const float a = sum_of_lanes(yy) + kDamping, b = sum_of_lanes(xy);
  const float c = sum_of_lanes(xx) + kDamping;
  const float u = sum_of_lanes(ey - mean * dys), v = sum_of_lanes(ex - mean * dxs);
  const auto limited = [](float step) { return step > 1 ? 1 : step > -1 ? step : -1; };  // No NaN.
  shift[0] += limited((c * u - b * v) / (a * c - b * b));
  shift[1] += limited((a * v - b * u) / (a * c - b * b));
}

inline ClampedImage halved(const ClampedImage& plane, float* out) {
  const Size size{plane.size.height / 2, plane.size.width / 2};
  for (Index y = 0; y < size.height; ++y) {
    const float *a = plane.data + 2 * y * plane.stride, *b = a + plane.stride;
    float* __restrict to = out + y * size.width;
    for (Index x = 0; x < size.width; ++x)
      to[x] = 0.25f * (a[2 * x] + a[2 * x + 1] + b[2 * x] + b[2 * x + 1]);
  }
  return {out, size};
}

// Writes [blocks][2] shifts to `flow`, and uses as many floats after them for each further level.
// `pyramid` has room for a picture.
inline void optical_flow(const Executor& executor, const ClampedImage& grey,
                         const ClampedImage& last, float* flow, float* pyramid, int levels = 4) {
  const Size blocks = Smoothing::blocks(grey.size);
  float* coarse = flow + 2 * blocks.pixels();
  Size above{0, 0};
  if (levels > 1 && std::min(grey.size.height, grey.size.width) >= 2 * kFlowBlock) {
    const Index quarter = grey.size.pixels() / 4;
    const ClampedImage half = halved(grey, pyramid), last_half = halved(last, pyramid + quarter);
    optical_flow(executor, half, last_half, coarse, pyramid + 2 * quarter, levels - 1);
    above = Smoothing::blocks(half.size);
  }
  executor.parallel_for(blocks.height, [&](Index row) {
    for (Index column = 0; column < blocks.width; ++column) {
      float* shift = flow + 2 * (row * blocks.width + column);
      const Index parent =
          std::min(row / 2, above.height - 1) * above.width + std::min(column / 2, above.width - 1);
      for (int i = 0; i < 2; ++i) shift[i] = above.width ? 2 * coarse[2 * parent + i] : 0;
      refine_shift(grey, last, {grey.size, row, column}, shift);
    }
  });
}

}  // namespace hyperseg::HYPERSEG_ISA
