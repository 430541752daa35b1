// Single-threaded GEMM with a fused epilogue: out = activation(A B + bias) + residual.
//
// B is first packed into panels of up to kPanelVectors vectors' width, each stored as
// [depth][width] and padded with zeros. A is not packed. The micro-kernel keeps a tile of the
// result in registers from its first term to its activation.
#pragma once

#include "activation.h"
#include "bfloat16.h"

namespace hyperseg::HYPERSEG_ISA {

constexpr int kPanelVectors = kRegisters == 32 ? 4 : 2;
constexpr int tile_rows(int vectors) {
  return kRegisters == 32 ? (vectors == 4 ? 6 : 8) : kLanes == 8 ? 6 : 4;
}

inline Index panel_count(Index cols) { return ceil_div(cols, kPanelVectors * kLanes); }
inline Range panel_columns(Index cols, Index panel) {
  return partition(cols, panel_count(cols), panel, kLanes);
}

// A view in which at least one of the two strides is 1.
struct Matrix {
  const float* data;
  Index row_stride, col_stride = 1;
  Matrix from(Index row, Index col) const {
    return {data + row * row_stride + col * col_stride, row_stride, col_stride};
  }
};

struct PackedWeights {
  const float* data;
  Index depth, cols;
  bool bf16 = false;  // Rows are paired up as bfloat16.
  Index steps() const { return bf16 ? ceil_div(depth, 2) : depth; }
  static Index size(Index depth, Index cols) { return depth * padded(cols); }
};

struct GemmOutput {
  float* data;
  Index stride;
  const float* bias = nullptr;
  Activation activation = Activation::kNone;
  Matrix residual = {nullptr, 0};
  bool accumulate = false;  // Start from what `data` holds instead of the bias.
  GemmOutput from(Index row, Index col) const {
    return {data + row * stride + col,
            stride,
            bias ? bias + col : nullptr,
            activation,
            residual.data ? residual.from(row, col) : residual,
            accumulate};
  }
};

// Packs B into `out`. Row k is multiplied by `row_scale[k]`, if there is one. `row_scale` and
// `bf16` need a B whose rows are contiguous.
inline PackedWeights pack_weights(Matrix b, Index depth, Index cols, float* out, bool bf16 = false,
                                  const float* row_scale = nullptr) {
  const PackedWeights packed{out, depth, cols, bf16};
  for (Index p = 0; p < panel_count(cols); ++p) {
    const Range range = panel_columns(cols, p);
    const Index width = padded(range.size());
    float* panel = out + range.begin * packed.steps();
    if (b.col_stride != 1) {
      for (Index c = range.begin; c < range.end; c += kLanes) {
        transpose(b.from(0, c).data, b.col_stride, active_lanes(cols - c), depth,
                  panel + c - range.begin, width);
      }
      continue;
    }
    const auto value = [&](Index k, Index c) INLINE_LAMBDA {
      prefetch(b.from(k, c).data, 16 * b.row_stride);
      const Vec v = load(b.from(k, c).data, active_lanes(cols - c));
      return row_scale ? v * row_scale[k] : v;
    };
    for (Index k = 0; k < depth; k += bf16 ? 2 : 1) {
      for (Index c = range.begin; c < range.end; c += kLanes, panel += kLanes) {
        Vec v = value(k, c);
        if constexpr (kBfloat16) {
          constexpr auto kAll = std::make_integer_sequence<int, kLanes>();
          const Vec next = bf16 && k + 1 < depth ? value(k + 1, c) : Vec{};
          if (bf16) v = to_bf16(zip<0>(v, next, kAll), zip<1>(v, next, kAll));
        }
        store(panel, v);
      }
    }
  }
  return packed;
}

// `tiles` tiles of kRows rows, one below the other, against one panel of `cols` columns.
template <int kRows, int kVectors, bool kUseBf16>
NEVER_INLINE void gemm_microkernel(Matrix a, Index tiles, const float* panel, Index steps,
                                   Index cols, GemmOutput out) {
  const int last = static_cast<int>(cols) - (kVectors - 1) * kLanes;
  const auto read = [last](const float* row, int v) INLINE_LAMBDA {
    return v + 1 < kVectors ? load(row + v * kLanes) : load(row + v * kLanes, last);
  };
  for (; tiles; --tiles, a = a.from(kRows, 0), out = out.from(kRows, 0)) {
    Vec sum[kRows][kVectors];
    UNROLL for (int v = 0; v < kVectors; ++v) {
      const Vec bias = out.bias ? read(out.bias, v) : Vec{};
      UNROLL for (int r = 0; r < kRows; ++r) sum[r][v] = bias;
    }
    if (out.accumulate) {
      UNROLL for (int r = 0; r < kRows; ++r) {
        UNROLL for (int v = 0; v < kVectors; ++v) sum[r][v] = read(out.data + r * out.stride, v);
      }
    }
    const float *column = a.data, *weights = panel;
    // Rows that lie end to end are fetched two tiles ahead, a little at each step.
    const Index ahead = a.col_stride == 1 ? 2 * kRows * a.row_stride : 16 * a.col_stride;
    const Index pace = a.col_stride == 1 ? kRows * a.row_stride / steps : a.col_stride;
    for (Index k = 0; k < steps; ++k, column += a.col_stride, weights += kVectors * kLanes) {
      prefetch(a.data, ahead + k * pace);
      Vec b[kVectors];
      UNROLL for (int v = 0; v < kVectors; ++v) b[v] = load(weights + v * kLanes);
      UNROLL for (int r = 0; r < kRows; ++r) {
        const Vec x = splat(column[r * a.row_stride]);
        UNROLL for (int v = 0; v < kVectors; ++v) {
          if constexpr (kUseBf16) {
            sum[r][v] = dot_bf16(sum[r][v], x, b[v]);
          } else {
            sum[r][v] += x * b[v];
          }
        }
      }
    }
    dispatch_activation(out.activation, [&](auto activate) INLINE_LAMBDA {
      UNROLL for (int r = 0; r < kRows; ++r) {
        float* row = out.data + r * out.stride;
        UNROLL for (int v = 0; v < kVectors; ++v) {
          Vec y = activate(sum[r][v]);
          if (out.residual.data) y += read(out.residual.from(r, 0).data, v);
          v + 1 < kVectors ? store(row + v * kLanes, y) : store(row + v * kLanes, y, last);
        }
      }
    });
  }
}

// Picks the micro-kernel for the panel's width, and smaller ones for the last rows.
template <bool kUseBf16, int kVectors = kPanelVectors, int kRows = tile_rows(kVectors)>
ALWAYS_INLINE void gemm_panel(Matrix a, Index rows, const float* panel, Index steps, Index cols,
                              const GemmOutput& out) {
  if constexpr (kVectors > 1 && kRows == tile_rows(kVectors)) {
    if (cols <= (kVectors - 1) * kLanes) {
      return gemm_panel<kUseBf16, kVectors - 1>(a, rows, panel, steps, cols, out);
    }
  }
  if (rows >= kRows)
    gemm_microkernel<kRows, kVectors, kUseBf16>(a, rows / kRows, panel, steps, cols, out);
  if constexpr (kRows > 1) {
    if (const Index done = rows - rows % kRows; done < rows) {
      gemm_panel<kUseBf16, kVectors, (kRows > 4 ? 4 : kRows / 2)>(
          a.from(done, 0), rows - done, panel, steps, cols, out.from(done, 0));
    }
  }
}

// Cache blocking: every panel passes over a block of A's rows while that block is in the cache.
constexpr Index kBlockRows = 48;

template <bool kUseBf16>
void gemm_block(Matrix a, Index rows, const PackedWeights& b, const GemmOutput& out) {
  for (Index p = 0; p < panel_count(b.cols); ++p) {
    const Range range = panel_columns(b.cols, p);
    gemm_panel<kUseBf16>(a, rows, b.data + range.begin * b.steps(), b.steps(), range.size(),
                         out.from(0, range.begin));
  }
}

inline void gemm(Matrix a, Index rows, const PackedWeights& b, const GemmOutput& out) {
  if constexpr (kBfloat16) {
    if (b.bf16) {
      constexpr Index kRows = 24;
      const Scratch pairs(kRows * b.steps() + kLanes);
      for (Index first = 0; first < rows; first += kRows) {
        const Index count = std::min(kRows, rows - first);
        const Index contiguous = a.row_stride == 2 * b.steps() && b.depth % 2 == 0 ? count : 1;
        for (Index r = 0; r < count; r += contiguous) {
          convert_to_bf16(a.from(first + r, 0).data, contiguous * b.depth, kRows * a.row_stride,
                          pairs + r * b.steps());
        }
        gemm_block<kBfloat16>({pairs, b.steps()}, count, b, out.from(first, 0));
      }
      return;
    }
  }
  const Index block = panel_count(b.cols) == 1 ? rows : kBlockRows;
  for (Index first = 0; first < rows; first += block) {
    gemm_block<false>(a.from(first, 0), std::min(block, rows - first), b, out.from(first, 0));
  }
}

}  // namespace hyperseg::HYPERSEG_ISA
