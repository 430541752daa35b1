// EfficientNet's block for inference.
//
// The expanded tensor exists only as a ring of rows. Without a gate, a large image is cut into
// bands, and each row is projected as soon as it is filtered. Otherwise the depth-wise output is
// stored, for one image at a time, and any gate is folded into the projection's weights.
#pragma once

#include "parallel_product.h"
#include "row_ring.h"
#include "windows.h"

namespace hyperseg::HYPERSEG_ISA {

struct MBConvPass : MBConv {
  Index height, width;  // The output's.

  // Expands and filters some channels over one band and strip. `use(y, rows, filter)` is to apply
  // the filter for output row y.
  template <typename Use>
  void for_each_row(const Image& x, Range channels, Range band, Range strip, const Use& use) const {
    const Index count = channels.size(), first = channels.begin;
    const Index depth = expand.kernel ? stem.size * stem.size * x.channels : 0;
    const Scratch taps(window.size * window.size * padded(count)), bias(padded(count));
    const Scratch storage(Packed::size(depth, count));
    gather_taps(depthwise.kernel, window.size, hidden, channels, taps);
    const Filter filter{window.size, window.stride,          count,
                        taps,        depthwise.bias + first, activation};
    Packed weights{};
    if (expand.kernel) {
      weights =
          pack({expand.kernel + first, hidden}, depth, count, storage, kBfloat16 && stem.size == 1);
      weights.cols = padded(count);  // The ring holds whole vectors.
      copy_padded(expand.bias + first, count, bias);
    }
    RowRing ring(window, x.height / stem.stride, x.width / stem.stride, strip, count);
    const auto expand_row = [&](Index y, Range columns, float* out) {
      const Output row{out, ring.chunk(), bias, activation};
      if (stem.size > 1) return convolve_row(x, stem, y, columns, weights, row);
      multiply({x.at(y, columns.begin), x.channels}, columns.size(), weights, row);
    };
    for (Index y = band.begin; y < band.end; ++y)
      use(y, expand.kernel ? ring.advance(y, expand_row) : ring.advance(y, x, channels), filter);
  }

  // If `totals` is given, the sum of output row y goes to totals[y][hidden].
  void filter(const Image& x, Range channels, Range band, Range strip, float* filtered,
              float* totals) const {
    for_each_row(x, channels, band, strip, [&](Index y, const FilterRows& rows, const Filter& own) {
      float* total = totals ? totals + y * hidden + channels.begin : nullptr;
      if (total) std::fill_n(total, channels.size(), 0.0f);
      filter_row(rows, own, strip.size(),
                 filtered + (y * width + strip.begin) * hidden + channels.begin, hidden, total);
    });
  }

  void filter_and_project(const Image& x, Range band, Range strip, const Output& out) const {
    const Scratch storage(Packed::size(hidden, outputs)), row(strip.size() * hidden);
    const Packed weights = pack({project.kernel, outputs}, hidden, outputs, storage, kBfloat16);
    for_each_row(
        x, {0, hidden}, band, strip, [&](Index y, const FilterRows& rows, const Filter& own) {
          filter_row(rows, own, strip.size(), row, hidden);
          multiply({row, hidden}, strip.size(), weights, out.from(y * width + strip.begin, 0));
        });
  }

  // Squeeze-excite, from `rows` partial sums of the depth-wise output.
  void make_gate(const float* totals, Index rows, float* gate) const {
    const Scratch mean(padded(hidden)), code(padded(squeezed));
    for (Index c = 0; c < hidden; c += kLanes) {
      Vec sum{};
      for (Index r = 0; r < rows; ++r) sum += load(totals + r * hidden + c, lanes(hidden - c));
      store(mean + c, sum / static_cast<float>(height * width));
    }
    with_activation(activation,
                    [&](auto activate) { dense(mean, hidden, squeeze, squeezed, code, activate); });
    dense(code, squeezed, excite, hidden, gate, [](Vec v) { return sigmoid(v); });
  }

  // One vector times a matrix, which is read once, in the order that it is stored.
  template <typename Finish>
  static void dense(const float* x, Index inputs, Layer layer, Index outputs, float* out,
                    Finish finish) {
    copy_padded(layer.bias, outputs, out);
    for (Index first = 0; first < inputs; first += 8) {
      for (Index c = 0; c < outputs; c += kLanes) {
        Vec sum{};
        for (Index k = first; k < std::min(first + 8, inputs); ++k) {
          sum += x[k] * load(layer.kernel + k * outputs + c, lanes(outputs - c));
        }
        store(out + c, load(out + c) + sum);
      }
    }
    for (Index c = 0; c < outputs; c += kLanes) store(out + c, finish(load(out + c)));
  }
};

inline void mbconv(const Workers& workers, const MBConv& layer, const Images& x, Size size,
                   float* out, float* workspace) {
  const MBConvPass block{layer, size.height, size.width};
  const Index hidden = layer.hidden, outputs = layer.outputs, pixels = size.pixels();
  const Index chunks = panel_count(hidden), strips = strip_count(size.width);
  const Index bands = workers.parts(chunks * strips, size.height / 8);
  float *between = workspace, *totals = workspace + pixels * hidden;
  const Scratch gate(padded(hidden));
  for (Index i = 0; i < x.count; ++i) {
    const Output output{out + i * pixels * outputs,
                        outputs,
                        layer.project.bias,
                        Activation::kNone,
                        {layer.residual ? x[i].data : nullptr, outputs}};
    if (layer.is_fused(size)) {
      const Index narrow = ceil_div(size.width, 64), tall = workers.parts(narrow, size.height / 32);
      workers.run(tall * narrow, [&](Index task) {
        block.filter_and_project(x[i], part(size.height, tall, task / narrow),
                                 part(size.width, narrow, task % narrow, 8), output);
      });
      continue;
    }
    workers.run(bands * strips * chunks, [&](Index task) {
      const Index strip = task / chunks % strips;
      block.filter(x[i], panel_columns(hidden, task % chunks),
                   part(size.height, bands, task / chunks / strips),
                   part(size.width, strips, strip, 8), between,
                   layer.squeezed ? totals + strip * size.height * hidden : nullptr);
    });
    if (layer.squeezed) block.make_gate(totals, strips * size.height, gate);
    multiply_all(workers, {1, pixels, hidden, outputs, kBfloat16}, [&](Index) {
      return Product{{between, hidden},
                     {layer.project.kernel, outputs},
                     output,
                     layer.squeezed ? gate + 0 : nullptr};
    });
  }
}

}  // namespace hyperseg::HYPERSEG_ISA
