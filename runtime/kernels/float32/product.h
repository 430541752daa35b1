// The matrix product of one thread: out = activation(A B + bias) + addend.
//
// B is first packed into panels of up to kPanelVectors vectors' width, each stored as
// [depth][width] and padded with zeros. A is read where it lies. A tile of the result stays in
// registers from its first term to its activation.
#pragma once

#include "activation.h"
#include "bfloat16.h"

namespace hyperseg::HYPERSEG_ISA {

constexpr int kPanelVectors = kLanes == 16 ? 4 : 2;
constexpr int tile_rows(int vectors) {
  return kLanes == 16 ? (vectors == 4 ? 6 : 8) : kLanes == 8 ? 6 : 4;
}

inline Index panel_count(Index cols) { return ceil_div(cols, kPanelVectors * kLanes); }
inline Range panel_columns(Index cols, Index panel) {
  return part(cols, panel_count(cols), panel, kLanes);
}

// A view in which at least one of the two strides is 1.
struct Matrix {
  const float* data;
  Index row_stride, col_stride = 1;
  Matrix from(Index row, Index col) const {
    return {data + row * row_stride + col * col_stride, row_stride, col_stride};
  }
};

struct Packed {
  const float* data;
  Index depth, cols;
  bool half = false;  // Rows are paired up as bfloat16.
  Index steps() const { return half ? ceil_div(depth, 2) : depth; }
  static Index size(Index depth, Index cols) { return depth * padded(cols); }
};

struct Output {
  float* data;
  Index stride;
  const float* bias = nullptr;
  Activation activation = Activation::kNone;
  Matrix addend = {nullptr, 0};
  bool resume = false;  // Start from what `data` holds instead of the bias.
  Output from(Index row, Index col) const {
    return {data + row * stride + col,
            stride,
            bias ? bias + col : nullptr,
            activation,
            addend.data ? addend.from(row, col) : addend,
            resume};
  }
};

// Packs B into `out`. Row k is multiplied by `gate[k]`, if there is one. `gate` and `half` need a
// B whose rows are contiguous.
inline Packed pack(Matrix b, Index depth, Index cols, float* out, bool half = false,
                   const float* gate = nullptr) {
  const Packed packed{out, depth, cols, half};
  for (Index p = 0; p < panel_count(cols); ++p) {
    const Range range = panel_columns(cols, p);
    const Index width = padded(range.size());
    float* panel = out + range.begin * packed.steps();
    if (b.col_stride != 1) {
      for (Index c = range.begin; c < range.end; c += kLanes) {
        transpose(b.from(0, c).data, b.col_stride, lanes(cols - c), depth, panel + c - range.begin,
                  width);
      }
      continue;
    }
    const auto value = [&](Index k, Index c) INLINE_LAMBDA {
      prefetch(b.from(k, c).data, 16 * b.row_stride);
      const Vec v = load(b.from(k, c).data, lanes(cols - c));
      return gate ? v * gate[k] : v;
    };
    for (Index k = 0; k < depth; k += half ? 2 : 1) {
      for (Index c = range.begin; c < range.end; c += kLanes, panel += kLanes) {
        Vec v = value(k, c);
        if constexpr (kBfloat16) {
          constexpr auto kAll = std::make_integer_sequence<int, kLanes>();
          const Vec next = half && k + 1 < depth ? value(k + 1, c) : Vec{};
          if (half) v = narrow(zip<0>(v, next, kAll), zip<1>(v, next, kAll));
        }
        store(panel, v);
      }
    }
  }
  return packed;
}

// `tiles` tiles of kRows rows, one below the other, against one panel of `cols` columns.
template <int kRows, int kVectors, bool kHalf>
NEVER_INLINE void product_tiles(Matrix a, Index tiles, const float* panel, Index steps, Index cols,
                                Output out) {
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
    if (out.resume) {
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
          if constexpr (kHalf) {
            sum[r][v] = add_pair_products(sum[r][v], x, b[v]);
          } else {
            sum[r][v] += x * b[v];
          }
        }
      }
    }
    with_activation(out.activation, [&](auto activate) INLINE_LAMBDA {
      UNROLL for (int r = 0; r < kRows; ++r) {
        float* row = out.data + r * out.stride;
        UNROLL for (int v = 0; v < kVectors; ++v) {
          Vec y = activate(sum[r][v]);
          if (out.addend.data) y += read(out.addend.from(r, 0).data, v);
          v + 1 < kVectors ? store(row + v * kLanes, y) : store(row + v * kLanes, y, last);
        }
      }
    });
  }
}

// Picks the tile for the panel's width, and smaller ones for the last rows.
template <bool kHalf, int kVectors = kPanelVectors, int kRows = tile_rows(kVectors)>
ALWAYS_INLINE void panel_product(Matrix a, Index rows, const float* panel, Index steps, Index cols,
                                 const Output& out) {
  if constexpr (kVectors > 1 && kRows == tile_rows(kVectors)) {
    if (cols <= (kVectors - 1) * kLanes) {
      return panel_product<kHalf, kVectors - 1>(a, rows, panel, steps, cols, out);
    }
  }
  if (rows >= kRows)
    product_tiles<kRows, kVectors, kHalf>(a, rows / kRows, panel, steps, cols, out);
  if constexpr (kRows > 1) {
    if (const Index done = rows - rows % kRows; done < rows) {
      panel_product<kHalf, kVectors, (kRows > 4 ? 4 : kRows / 2)>(
          a.from(done, 0), rows - done, panel, steps, cols, out.from(done, 0));
    }
  }
}

// Every panel passes over a block of A's rows while that block is in the cache.
constexpr Index kBlockRows = 48;

template <bool kHalf>
void block_product(Matrix a, Index rows, const Packed& b, const Output& out) {
  for (Index p = 0; p < panel_count(b.cols); ++p) {
    const Range range = panel_columns(b.cols, p);
    panel_product<kHalf>(a, rows, b.data + range.begin * b.steps(), b.steps(), range.size(),
                         out.from(0, range.begin));
  }
}

inline void multiply(Matrix a, Index rows, const Packed& b, const Output& out) {
  if constexpr (kBfloat16) {
    if (b.half) {
      constexpr Index kRows = 24;
      const Scratch pairs(kRows * b.steps() + kLanes);
      for (Index first = 0; first < rows; first += kRows) {
        const Index count = std::min(kRows, rows - first);
        const Index joined = a.row_stride == 2 * b.steps() && b.depth % 2 == 0 ? count : 1;
        for (Index r = 0; r < count; r += joined) {
          narrow_run(a.from(first + r, 0).data, joined * b.depth, kRows * a.row_stride,
                     pairs + r * b.steps());
        }
        block_product<kBfloat16>({pairs, b.steps()}, count, b, out.from(first, 0));
      }
      return;
    }
  }
  const Index block = panel_count(b.cols) == 1 ? rows : kBlockRows;
  for (Index first = 0; first < rows; first += block) {
    block_product<false>(a.from(first, 0), std::min(block, rows - first), b, out.from(first, 0));
  }
}

}  // namespace hyperseg::HYPERSEG_ISA
