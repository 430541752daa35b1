// EfficientNet's inverted residual block (MBConv), fused, for inference.
//
// The expanded tensor exists only in a line buffer. Without squeeze-excite, a large image is cut
// into bands, and each row is projected straight after its depthwise convolution. Otherwise the
// depthwise output is stored, for one image at a time, and any squeeze-excite scale is folded into
// the projection's weights.
#pragma once

#include "im2col.h"
#include "line_buffer.h"
#include "parallel_gemm.h"

namespace hyperseg::HYPERSEG_ISA {

struct MBConvRunner : MBConv {
  Index height, width;  // The output's.

  // Expands some channels over one band and strip. `use(y, rows, params)` is to apply
  // the depthwise convolution for output row y.
  template <typename Use>
  void for_each_row(const Image& x, Range channels, Range band, Range strip, const Use& use) const {
    const Index count = channels.size(), first = channels.begin;
    const Index depth = expand.kernel ? stem.size * stem.size * x.channels : 0;
    const Scratch taps(window.size * window.size * padded(count)), bias(padded(count));
    const Scratch storage(PackedWeights::size(depth, count));
    pack_depthwise_weights(depthwise.kernel, window.size, hidden, channels, taps);
    const DepthwiseParams params{window.size, window.stride,          count,
                                 taps,        depthwise.bias + first, activation};
    PackedWeights weights{};
    if (expand.kernel) {
      weights = pack_weights({expand.kernel + first, hidden}, depth, count, storage,
                             kBfloat16 && stem.size == 1);
      weights.cols = padded(count);  // The ring holds whole vectors.
      copy_padded(expand.bias + first, count, bias);
    }
    LineBuffer ring(window, x.height / stem.stride, x.width / stem.stride, strip, count);
    const auto expand_row = [&](Index y, Range columns, float* out) {
      const GemmOutput row{out, ring.chunk(), bias, activation};
      if (stem.size > 1) return convolve_row(x, stem, y, columns, weights, row);
      gemm({x.at(y, columns.begin), x.channels}, columns.size(), weights, row);
    };
    for (Index y = band.begin; y < band.end; ++y)
      use(y, expand.kernel ? ring.advance(y, expand_row) : ring.advance(y, x, channels), params);
  }

  // If `totals` is given, the sum of output row y goes to totals[y][hidden].
  void run_depthwise(const Image& x, Range channels, Range band, Range strip, float* dw_out,
                     float* totals) const {
    for_each_row(x, channels, band, strip,
                 [&](Index y, const DepthwiseRows& rows, const DepthwiseParams& own) {
                   float* total = totals ? totals + y * hidden + channels.begin : nullptr;
                   if (total) std::fill_n(total, channels.size(), 0.0f);
                   depthwise_row(rows, own, strip.size(),
                                 dw_out + (y * width + strip.begin) * hidden + channels.begin,
                                 hidden, total);
                 });
  }

  void depthwise_and_project(const Image& x, Range band, Range strip, const GemmOutput& out) const {
    const Scratch storage(PackedWeights::size(hidden, outputs)), row(strip.size() * hidden);
    const PackedWeights weights =
        pack_weights({project.kernel, outputs}, hidden, outputs, storage, kBfloat16);
    for_each_row(x, {0, hidden}, band, strip,
                 [&](Index y, const DepthwiseRows& rows, const DepthwiseParams& own) {
                   depthwise_row(rows, own, strip.size(), row, hidden);
                   gemm({row, hidden}, strip.size(), weights, out.from(y * width + strip.begin, 0));
                 });
  }

  // Squeeze-excite, from `rows` partial sums of the depthwise output.
  void squeeze_excite(const float* totals, Index rows, float* se_scale) const {
    const Scratch mean(padded(hidden)), bottleneck(padded(squeezed));
    for (Index c = 0; c < hidden; c += kLanes) {
      Vec sum{};
      for (Index r = 0; r < rows; ++r)
        sum += load(totals + r * hidden + c, active_lanes(hidden - c));
      store(mean + c, sum / static_cast<float>(height * width));
    }
    dispatch_activation(activation, [&](auto activate) {
      gemv(mean, hidden, squeeze, squeezed, bottleneck, activate);
    });
    gemv(bottleneck, squeezed, excite, hidden, se_scale, [](Vec v) { return sigmoid(v); });
  }

  // One vector times a matrix, which is read once, in the order that it is stored.
  template <typename Epilogue>
  static void gemv(const float* x, Index inputs, Layer layer, Index outputs, float* out,
                   Epilogue epilogue) {
    copy_padded(layer.bias, outputs, out);
    for (Index first = 0; first < inputs; first += 8) {
      for (Index c = 0; c < outputs; c += kLanes) {
        Vec sum{};
        for (Index k = first; k < std::min(first + 8, inputs); ++k) {
          sum += x[k] * load(layer.kernel + k * outputs + c, active_lanes(outputs - c));
        }
        store(out + c, load(out + c) + sum);
      }
    }
    for (Index c = 0; c < outputs; c += kLanes) store(out + c, epilogue(load(out + c)));
  }
};

inline void mbconv(const Executor& executor, const MBConv& layer, const ImageBatch& x, Size size,
                   float* out, float* workspace) {
  const MBConvRunner block{layer, size.height, size.width};
  const Index hidden = layer.hidden, outputs = layer.outputs, pixels = size.pixels();
  // Each chunk of channels reads the whole input again, and writes part of each pixel.
  constexpr Index kChunk = std::max(32, kPanelVectors * kLanes);
  const Index chunks = ceil_div(hidden, kChunk), strips = strip_count(size.width);
  const Index bands = executor.split_count(chunks * strips, size.height / 8);
  float *dw_out = workspace, *totals = workspace + pixels * hidden;
  const Scratch se_scale(padded(hidden));
  for (Index i = 0; i < x.count; ++i) {
    const GemmOutput output{out + i * pixels * outputs,
                            outputs,
                            layer.project.bias,
                            Activation::kNone,
                            {layer.residual ? x[i].data : nullptr, outputs}};
    if (layer.is_fused(size)) {
      const Index narrow = ceil_div(size.width, 64),
                  tall = executor.split_count(narrow, size.height / 32);
      executor.parallel_for(tall * narrow, [&](Index task) {
        block.depthwise_and_project(x[i], partition(size.height, tall, task / narrow),
                                    partition(size.width, narrow, task % narrow, 8), output);
      });
      continue;
    }
    executor.parallel_for(bands * strips * chunks, [&](Index task) {
      const Index strip = task / chunks % strips;
      block.run_depthwise(x[i], partition(hidden, chunks, task % chunks, 16),
                          partition(size.height, bands, task / chunks / strips),
                          partition(size.width, strips, strip, 8), dw_out,
                          layer.squeezed ? totals + strip * size.height * hidden : nullptr);
    });
    if (layer.squeezed) block.squeeze_excite(totals, strips * size.height, se_scale);
    parallel_gemm(executor, {1, pixels, hidden, outputs, kBfloat16}, [&](Index) {
      return GemmArgs{{dw_out, hidden},
                      {layer.project.kernel, outputs},
                      output,
                      layer.squeezed ? se_scale + 0 : nullptr};
    });
  }
}

}  // namespace hyperseg::HYPERSEG_ISA
