// Smooths a video's logits over time. hyperseg_jax/ops/smoothing.py has the plain definition, with
// the same constants, and gives the reasons.
#pragma once

#include "optical_flow.h"

namespace hyperseg::HYPERSEG_ISA {

// 1 up to `full`, and 0 from `none` on.
ALWAYS_INLINE Vec fade(Vec x, float full, float none) {
  return clamp_max(clamp_min((none - x) * (1 / (none - full)), Vec{}), splat(1));
}

ALWAYS_INLINE Vec magnitude(Vec x) { return (Vec)((IntVec)x & 0x7fffffff); }

// The mean of each of the top left `size` squares of `stride` RGB pixels a side, in rows of
// `width`.
inline void grey_levels(const Executor& executor, const uint8_t* pixels, Index width, Index stride,
                        Size size, float* out) {
  executor.parallel_for_rows(size.height, [=](Index y) {
    const Index count = size.width * stride;
    const ScratchOf<uint16_t> storage(count);
    uint16_t* __restrict sums = storage;
    std::memset(sums, 0, count * sizeof *sums);
    for (Index i = 0; i < stride; ++i) {
      const uint8_t* in = pixels + 3 * (y * stride + i) * width;
      for (Index x = 0; x < count; ++x) sums[x] += in[3 * x] + in[3 * x + 1] + in[3 * x + 2];
    }
    const auto add_up = [&](Index side) INLINE_LAMBDA {
      float* to = out + y * size.width;
      const float scale = 1.0f / (3 * side * side);
      for (Index x = 0; x < size.width; ++x) {
        int32_t sum = 0;
        for (Index i = 0; i < side; ++i) sum += sums[x * side + i];
        to[x] = scale * sum;
      }
    };
    stride == 2 ? add_up(2) : stride == 1 ? add_up(1) : add_up(stride);  // Constants vectorise.
  });
}

// Writes how far each of a block's pixels is unchanged, from 0 to 1, and gives their sum.
inline float find_unchanged(const ClampedImage& difference, BlockPlace block, float* out) {
  constexpr Index kWide = padded(kFlowBlock + 4);
  float spare[kWide + 2], sums[kFlowBlock + 6][kWide], sizes[kFlowBlock + 4][kWide];
  for (Index i = 0; i < block.height + 6; ++i) {
    const float* in = difference.span(block.top + i - 3, block.left - 3, kWide + 2, spare);
    for (Index x = 0; x < kWide; x += kLanes) {
      const Vec sum = load(in + x) + load(in + x + 1) + load(in + x + 2);
      store(sums[i] + x, sum);
      if (i >= 2)
        store(sizes[i - 2] + x, magnitude(load(sums[i - 2] + x) + load(sums[i - 1] + x) + sum));
    }
  }
  for (Index i = 0; i < block.height; ++i) {
    for (Index x = 0; x < kWide; x += kLanes) {
      Vec sum{};
      UNROLL for (int t = 0; t < 5; ++t) sum += load(sizes[i + t] + x);
      store(sums[i] + x, sum);
    }
  }
  Vec total{};
  for (Index i = 0; i < block.height; ++i) {
    float* to = out + (block.top + i) * difference.stride + block.left;
    for (Index x = 0; x < block.width; x += kLanes) {
      Vec sum{};
      UNROLL for (int t = 0; t < 5; ++t) sum += load(sums[i] + x + t);
      const Vec unchanged = fade(sum * (1.0f / (9 * 25)), 5, 10);
      store(to + x, unchanged, active_lanes(block.width - x));
      total += first_lanes(unchanged, block.width - x);
    }
  }
  return sum_of_lanes(total);
}

// The total variation distance between the probabilities of two sets of [classes][lanes] logits,
// which it overwrites.
ALWAYS_INLINE Vec total_variation(float* p, float* q, Index classes) {
  const Index end = classes * kLanes;
  Vec p_most = load(p), q_most = load(q), p_total{}, q_total{}, sum{};
  for (Index i = kLanes; i < end; i += kLanes)
    p_most = clamp_min(p_most, load(p + i)), q_most = clamp_min(q_most, load(q + i));
  for (Index i = 0; i < end; i += kLanes) {
    const Vec a = exp(load(p + i) - p_most), b = exp(load(q + i) - q_most);
    store(p + i, a), store(q + i, b), p_total += a, q_total += b;
  }
  for (Index i = 0; i < end; i += kLanes)
    sum += magnitude(q_total * load(p + i) - p_total * load(q + i));
  return 0.5f * sum * reciprocal(p_total * q_total);
}

// Mixes the past into one row of blocks. `job.weights` holds what `find_unchanged` wrote.
// Whole vectors are quicker than partial ones, so a pixel's last reaches into the next pixels.
inline void mix_logits(const Smoothing job, Index row, const float* flow, Vec continuity) {
  const Index classes = job.logits.channels, stride = job.logits.width * classes;
  const Index width = job.size.width, used = width * classes, whole = padded(classes);
  const ClampedImage last{job.last_logits, job.size, classes, stride};
  const ClampedImage last_weights{job.last_weights, job.size};
  const Index room = round_up(width, kFlowBlock);
  const Scratch spare(2 * (kFlowBlock + 1) * classes), old(room * classes + kLanes), before(room);
  const Scratch p(kLanes * whole), q(kLanes * whole);
  std::memset(old + used, 0, kLanes * sizeof(float));
  for (Index y = row * kFlowBlock; y < std::min(job.size.height, (row + 1) * kFlowBlock); ++y) {
    const float* fresh = job.logits.at(y, 0);
    float *weights = job.weights + y * width, *out = job.smoothed + y * stride;
    for (Index x = 0; x < width; x += kFlowBlock) {
      const BlockWarp warp(flow + 2 * (x / kFlowBlock));
      warp.row(last, y, x, spare, old + x * classes);
      warp.row(last_weights, y, x, before + x);
    }
    for (Index x = 0; x < width; x += kLanes) {
      const int count = active_lanes(width - x);
      // This loop computes while the others wait for memory, so it asks for theirs.
      const Index next = (y + 2 + static_cast<int>(flow[2 * (x / kFlowBlock)])) * stride;
      for (Index i = x * classes; i < (x + kLanes) * classes; i += 16)
        prefetch(out, i), prefetch(fresh, stride + i), prefetch(last.data, next + i);
      const bool fits = (x + count - 1) * classes + whole <= stride;
      transpose(fresh + x * classes, classes, count, fits ? whole : classes, p, kLanes);
      transpose(old + x * classes, classes, count, whole, q, kLanes);
      Vec weight = clamp_max(reciprocal(2.0f - load(before + x)), splat(0.85f)) * continuity;
      weight *= load(weights + x, count) * fade(total_variation(p, q, classes), 0.35f, 0.85f);
      store(weights + x, weight > 0 ? weight : Vec{}, count);
    }
    for (Index x = 0; x < width; ++x) {
      const float weight = weights[x];
      const auto mix = [&](Index at, int count) INLINE_LAMBDA {
        const Vec own = load(fresh + at, count);
        store(out + at, weight > 0 ? own + weight * (load(old + at) - own) : own, count);
      };
      for (Index at = x * classes; at < (x + 1) * classes; at += kLanes)
        at + kLanes <= stride ? mix(at, kLanes) : mix(at, stride - at);
    }
    std::memcpy(out + used, fresh + used, (stride - used) * sizeof(float));
  }
}

inline void smooth_logits(const Executor& executor, const Smoothing& job, float* workspace) {
  const Size size = job.size, blocks = Smoothing::blocks(size);
  const ClampedImage grey{job.grey, size}, last{job.last_grey, size};
  float *plane = workspace, *flow = plane + size.pixels(), *sums = flow + 8 * blocks.pixels();
  optical_flow(executor, grey, last, flow, plane);
  executor.parallel_for(blocks.height, [&](Index row) {
    for (Index column = 0; column < blocks.width; ++column) {
      const BlockPlace block(size, row, column);
      const BlockWarp warp(flow + 2 * (row * blocks.width + column));
      for (Index y = block.top; y < block.top + block.height; ++y) {
        float moved[kFlowBlock];
        warp.row(last, y, block.left, moved);
        for (Index x = 0; x < block.width; x += kLanes) {
          const Index at = y * size.width + block.left + x;
          const int count = active_lanes(block.width - x);
          store(plane + at, load(job.grey + at, count) - load(moved + x), count);
        }
      }
    }
  });
  executor.parallel_for(blocks.height, [&](Index row) {
    float sum = 0;
    for (Index column = 0; column < blocks.width; ++column)
      sum += find_unchanged({plane, size}, {size, row, column}, job.weights);
    sums[row] = sum;
  });
  double unchanged = 0;
  for (Index row = 0; row < blocks.height; ++row) unchanged += sums[row];
  const Vec continuity = fade(splat(1 - unchanged / size.pixels()), 0.4f, 0.55f);
  executor.parallel_for(blocks.height, [&](Index row) {
    mix_logits(job, row, flow + 2 * row * blocks.width, continuity);
  });
  const Index stride = job.logits.width * job.logits.channels;
  std::memcpy(job.smoothed + size.height * stride, job.logits.at(size.height, 0),
              (job.logits.height - size.height) * stride * sizeof(float));
}

}  // namespace hyperseg::HYPERSEG_ISA
