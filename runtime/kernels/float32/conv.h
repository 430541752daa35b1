// An ordinary convolution with bias and activation.
#pragma once

#include "parallel_product.h"
#include "windows.h"

namespace hyperseg::HYPERSEG_ISA {

inline void conv(const Workers& workers, const Conv& layer, const Images& x, Size size, float* out,
                 float* workspace) {
  const Index depth = layer.depth(), outputs = layer.outputs;
  const Matrix weights{layer.layer.kernel, outputs};
  const Output output{out, outputs, layer.layer.bias, layer.activation};
  const auto product = [&](const float* windows, Index first, Index count) {
    multiply_all(workers, {1, count, depth, outputs, kBfloat16}, [&](Index) {
      return Product{{windows, depth}, weights, output.from(first, 0)};
    });
  };
  const Index rows = x.count * size.height;
  if (layer.is_pointwise(x.size(), size)) return product(x.data, 0, rows * size.width);

  if (const Index step = layer.unfolded_rows(size)) {
    for (Index first = 0; first < rows; first += step) {
      const Index count = std::min(step, rows - first);
      workers.run_rows(count, [&](Index i) {
        unfold_row(x[(first + i) / size.height], layer.window, (first + i) % size.height,
                   size.width, workspace + i * size.width * depth);
      });
      product(workspace, first * size.width, count * size.width);
    }
    return;
  }
  const Scratch storage(Packed::size(depth, outputs));
  const Packed packed = pack(weights, depth, outputs, storage);
  workers.run_rows(rows, [&](Index row) {
    convolve_row(x[row / size.height], layer.window, row % size.height, {0, size.width}, packed,
                 output.from(row * size.width, 0));
  });
}

}  // namespace hyperseg::HYPERSEG_ISA
