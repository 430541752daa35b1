// A batch of matrix products, shared among threads.
//
// A task takes a run of rows and as many of B's panels as fit in the second-level cache, and packs
// them itself, so tasks share nothing.
#pragma once

#include "../workers.h"
#include "product.h"

namespace hyperseg::HYPERSEG_ISA {

// out[rows][cols] from a[rows][depth] and b[depth][cols]. See `pack` for `gate`.
struct Product {
  Matrix a, b;
  Output out;
  const float* gate = nullptr;
};

struct ProductSize {
  Index batch, rows, depth, cols;
  bool half = false;
};

inline void product_part(const Product& p, const ProductSize& size, Range rows, Range cols,
                         Index depth_parts) {
  const Scratch packed(Packed::size(ceil_div(size.depth, depth_parts), cols.size()));
  for (Index d = 0; d < depth_parts; ++d) {
    const Range depth = part(size.depth, depth_parts, d);
    Output out = p.out.from(rows.begin, cols.begin);
    out.resume = d > 0;
    if (d + 1 < depth_parts) out.activation = Activation::kNone, out.addend.data = nullptr;
    const Packed b = pack(p.b.from(depth.begin, cols.begin), depth.size(), cols.size(), packed,
                          size.half, p.gate ? p.gate + depth.begin : nullptr);
    multiply(p.a.from(rows.begin, depth.begin), rows.size(), b, out);
  }
}

// Computes `product(i)` for every i of the batch.
template <typename ProductOf>
void multiply_all(const Workers& workers, const ProductSize& size, const ProductOf& product) {
  constexpr Index kMostDepth = 384, kPackedFloats = 96 << 10, kLeastRows = 192;
  const Index depth_parts = ceil_div(size.depth, kMostDepth), panels = panel_count(size.cols);
  const Index floats = Packed::size(ceil_div(size.depth, depth_parts), size.cols);
  Index col_parts = std::min(panels, ceil_div(floats, kPackedFloats));
  const Index row_parts = workers.parts(size.batch * col_parts, size.rows / kLeastRows);
  col_parts = std::max(col_parts, workers.parts(size.batch * row_parts, panels));
  workers.run(size.batch * row_parts * col_parts, [&](Index task) {
    const Range rows = part(size.rows, row_parts, task / col_parts % row_parts, 24);
    const Range cols = part(size.cols, col_parts, task % col_parts, kLanes);
    product_part(product(task / col_parts / row_parts), size, rows, cols, depth_parts);
  });
}

}  // namespace hyperseg::HYPERSEG_ISA
