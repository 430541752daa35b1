// An ordinary convolution with fused bias and activation, as im2col and GEMM.
#pragma once

#include "im2col.h"
#include "parallel_gemm.h"

namespace hyperseg::HYPERSEG_ISA {

inline void conv(const Executor& executor, const Conv& layer, const ImageBatch& x, Size size,
                 float* out, float* workspace) {
  const Index depth = layer.depth(), outputs = layer.outputs;
  const Matrix weights{layer.layer.kernel, outputs};
  const GemmOutput output{out, outputs, layer.layer.bias, layer.activation};
  const auto run_gemm = [&](const float* windows, Index first, Index count) {
    parallel_gemm(executor, {1, count, depth, outputs, kBfloat16}, [&](Index) {
      return GemmArgs{{windows, depth}, weights, output.from(first, 0)};
    });
  };
  const Index rows = x.count * size.height;
  if (layer.is_pointwise(x.size(), size)) return run_gemm(x.data, 0, rows * size.width);

  if (const Index step = layer.im2col_rows(size)) {
    for (Index first = 0; first < rows; first += step) {
      const Index count = std::min(step, rows - first);
      executor.parallel_for_rows(count, [&](Index i) {
        im2col_row(x[(first + i) / size.height], layer.window, (first + i) % size.height,
                   size.width, workspace + i * size.width * depth);
      });
      run_gemm(workspace, first * size.width, count * size.width);
    }
    return;
  }
  const Scratch storage(PackedWeights::size(depth, outputs));
  const PackedWeights packed = pack_weights(weights, depth, outputs, storage);
  executor.parallel_for_rows(rows, [&](Index row) {
    convolve_row(x[row / size.height], layer.window, row % size.height, {0, size.width}, packed,
                 output.from(row * size.width, 0));
  });
}

}  // namespace hyperseg::HYPERSEG_ISA
