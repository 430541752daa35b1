// Batched, multithreaded GEMM.
//
// A task takes a run of rows and as many of B's panels as fit in the L2 cache, and packs
// them itself, so tasks share nothing.
#pragma once

#include "../executor.h"
#include "gemm.h"

namespace hyperseg::HYPERSEG_ISA {

// out[rows][cols] from a[rows][depth] and b[depth][cols]. See `pack_weights` for `row_scale`.
struct GemmArgs {
  Matrix a, b;
  GemmOutput out;
  const float* row_scale = nullptr;
};

struct GemmShape {
  Index batch, rows, depth, cols;
  bool bf16 = false;
};

inline void gemm_task(const GemmArgs& p, const GemmShape& size, Range rows, Range cols,
                      Index depth_parts) {
  const Scratch packed(PackedWeights::size(ceil_div(size.depth, depth_parts), cols.size()));
  for (Index d = 0; d < depth_parts; ++d) {
    const Range depth = partition(size.depth, depth_parts, d);
    GemmOutput out = p.out.from(rows.begin, cols.begin);
    out.accumulate = d > 0;
    if (d + 1 < depth_parts) out.activation = Activation::kNone, out.residual.data = nullptr;
    const PackedWeights b =
        pack_weights(p.b.from(depth.begin, cols.begin), depth.size(), cols.size(), packed,
                     size.bf16, p.row_scale ? p.row_scale + depth.begin : nullptr);
    gemm(p.a.from(rows.begin, depth.begin), rows.size(), b, out);
  }
}

// Computes `args_of(i)` for every i of the batch.
template <typename ArgsOf>
void parallel_gemm(const Executor& executor, const GemmShape& size, const ArgsOf& args_of) {
  constexpr Index kMaxDepth = 384, kPackedFloats = 96 << 10, kMinRows = 192;
  const Index depth_parts = ceil_div(size.depth, kMaxDepth), panels = panel_count(size.cols);
  const Index floats = PackedWeights::size(ceil_div(size.depth, depth_parts), size.cols);
  Index col_parts = std::min(panels, ceil_div(floats, kPackedFloats));
  const Index row_parts = executor.split_count(size.batch * col_parts, size.rows / kMinRows);
  col_parts = std::max(col_parts, executor.split_count(size.batch * row_parts, panels));
  executor.parallel_for(size.batch * row_parts * col_parts, [&](Index task) {
    const Range rows = partition(size.rows, row_parts, task / col_parts % row_parts, 24);
    const Range cols = partition(size.cols, col_parts, task % col_parts, kLanes);
    gemm_task(args_of(task / col_parts / row_parts), size, rows, cols, depth_parts);
  });
}

}  // namespace hyperseg::HYPERSEG_ISA
