// A decoder block for inference, one patch at a time: generate its weights, concatenate its inputs,
// then pw1, dw and pw2. Only the output leaves the cache.
//
//   skip     [n][height][width][skips]
//   coarser  [n][height / 2][width / 2][previous]    empty for the first block
//   signal   [n][rows][cols][groups * fan_in]
//   out      [n][height][width][outputs]
//
// With a hidden halo a patch needs its neighbours' pw1 outputs. A first pass stores those of every
// patch's outermost pixels in `borders`, [patches][rim_size][hidden]: the top row, the bottom row,
// the left and the right column.
#pragma once

#include "depthwise.h"
#include "mapper.h"
#include "upsample2x.h"

namespace hyperseg::HYPERSEG_ISA {

struct MetaBlockRunner : MetaBlock {
  ImageBatch skip, coarser;
  Index rows, cols, patch_height, patch_width;
  Index lead;  // The channels of coordinates that the input starts with: 2 or 0.
  float *out, *borders;

  struct Patch {
    Index number, image, top, left;
  };
  Patch patch(Index number) const {
    return {number, number / cols / rows, number / cols % rows * patch_height,
            number % cols * patch_width};
  }

  static float coordinate(Index i, Index size) { return size > 1 ? 2.0f * i / (size - 1) - 1 : -1; }

  // Writes [x, y, skip, up(coarser)] for `count` pixels of row y from `left` on, and may overwrite
  // the vector after them. Positions outside the image are reflected.
  void concat_inputs(Index image, Index y, Index left, Index count, float* to) const {
    y = reflect(y, skip.height);
    const Index skips = skip.channels, previous = inputs - lead - skips;
    const float y_coordinate = coordinate(y, skip.height);
    const float* features = skip[image].at(y, 0);
    const Upsample2xRow upsampled = previous ? Upsample2xRow(coarser[image], y) : Upsample2xRow();
    for (Index i = left; i < left + count; ++i, to += inputs) {
      const Index x = reflect(i, skip.width);
      to[0] = coordinate(x, skip.width), to[1] = y_coordinate;
      copy_padded(features + x * skips, skips, to + lead);
      for (Index c = 0; c < previous; c += kLanes) store(to + lead + skips + c, upsampled.at(x, c));
    }
  }

  float* output_row(const Patch& p, Index y) const {
    return out + ((p.image * skip.height + p.top + y) * skip.width + p.left) * outputs;
  }

  void pointwise(const Patch& p, const float* weights) const {
    const Scratch storage(PackedWeights::size(inputs, outputs)),
        concat(patch_width * inputs + kLanes);
    const PackedWeights pw1 = pack_weights({weights, 1, inputs}, inputs, outputs, storage);
    for (Index y = 0; y < patch_height; ++y) {
      concat_inputs(p.image, p.top + y, p.left, patch_width, concat);
      gemm({concat, inputs}, patch_width, pw1,
           {output_row(p, y), outputs, pw1_bias, Activation::kRelu});
    }
  }

  Index border_size() const { return 2 * (patch_height + patch_width); }

  void store_border(const Patch& p, const float* weights) const {
    const Scratch storage(PackedWeights::size(inputs, hidden)),
        concat(border_size() * inputs + kLanes);
    concat_inputs(p.image, p.top, p.left, patch_width, concat);
    concat_inputs(p.image, p.top + patch_height - 1, p.left, patch_width,
                  concat + patch_width * inputs);
    for (Index i = 0; i < 2 * patch_height; ++i) {
      const Index x = i < patch_height ? p.left : p.left + patch_width - 1;
      concat_inputs(p.image, p.top + i % patch_height, x, 1,
                    concat + (2 * patch_width + i) * inputs);
    }
    gemm({concat, inputs}, border_size(),
         pack_weights({weights, 1, inputs}, inputs, hidden, storage),
         {borders + p.number * border_size() * hidden, hidden, pw1_bias, Activation::kRelu6});
  }

  // Replaces the pixel at (y, x) of patch `p`'s halo with its owner's pw1 output.
  void copy_halo_pixel(const Patch& p, Index y, Index x, float* pixel) const {
    y = reflect(p.top + y, skip.height), x = reflect(p.left + x, skip.width);
    const Index owner = (p.image * rows + y / patch_height) * cols + x / patch_width;
    if (owner == p.number) return;
    y %= patch_height, x %= patch_width;
    const Index place = y == 0                  ? x
                        : y == patch_height - 1 ? patch_width + x
                                                : 2 * patch_width + (x == 0 ? y : patch_height + y);
    copy_padded(borders + (owner * border_size() + place) * hidden, hidden, pixel);
  }

  void inverted_residual(const Patch& p, const float* weights) const {
    constexpr Index kBand = 4, kSlots = 2 * kBand;  // pw1 fills half of a ring buffer at a time.
    const Index chunk = padded(hidden), span = patch_width + 2;
    const Scratch pw1_storage(PackedWeights::size(inputs, hidden)),
        pw2_storage(PackedWeights::size(hidden, outputs));
    const Scratch taps(9 * chunk), bias(chunk), dw_out(patch_width * chunk);
    const Scratch concat(kSlots * span * inputs + 2 * kLanes), expanded(kSlots * span * chunk);
    PackedWeights pw1 = pack_weights({weights, 1, inputs}, inputs, hidden, pw1_storage);
    pw1.cols = chunk;  // dw reads whole vectors.
    copy_padded(pw1_bias, hidden, bias);
    const float* dw = weights + hidden * inputs;
    for (Index c = 0; c < hidden; c += kLanes)
      transpose(dw + 9 * c, 9, active_lanes(hidden - c), 9, taps + c, chunk);
    const PackedWeights pw2 =
        pack_weights({dw + 9 * hidden, 1, hidden}, hidden, outputs, pw2_storage);

    // Row r of the patch with its halo. The halves of `concat` are a vector apart: see
    // `concat_inputs`.
    const auto input_row = [&](Index r) {
      return concat + r % kSlots * span * inputs + r % kSlots / kBand * kLanes;
    };
    const auto hidden_row = [&](Index r) { return expanded + r % kSlots * span * chunk; };
    for (Index first = 0; first < patch_height + 2; first += kBand) {
      const Index last = std::min(first + kBand, patch_height + 2);
      for (Index r = first; r < last; ++r)
        concat_inputs(p.image, p.top + r - 1, p.left - 1, span, input_row(r));
      gemm({input_row(first), inputs}, (last - first) * span, pw1,
           {hidden_row(first), chunk, bias, Activation::kRelu6});
      for (Index r = first; borders && r < last; ++r) {
        const Index step = r == 0 || r == patch_height + 1 ? 1 : span - 1;
        for (Index x = 0; x < span; x += step)
          copy_halo_pixel(p, r - 1, x - 1, hidden_row(r) + x * chunk);
      }
      for (Index y = std::max<Index>(first - 2, 0); y < last - 2; ++y) {
        depthwise_row({{hidden_row(y), hidden_row(y + 1), hidden_row(y + 2)}, chunk},
                      {3, 1, hidden, taps, dw_bias, Activation::kRelu6}, patch_width, dw_out,
                      chunk);
        const Matrix residual{inputs == outputs ? input_row(y + 1) + inputs : nullptr, inputs};
        gemm({dw_out, chunk}, patch_width, pw2,
             {output_row(p, y), outputs, pw2_bias, Activation::kNone, residual});
      }
    }
  }
};

inline void meta_block(const Executor& executor, const MetaBlock& layer, const ImageBatch& skip,
                       const ImageBatch& coarser, const ImageBatch& signal, float* out,
                       float* workspace) {
  const MetaBlockRunner block{layer,
                              skip,
                              coarser,
                              signal.height,
                              signal.width,
                              skip.height / signal.height,
                              skip.width / signal.width,
                              layer.coordinates ? 2 : 0,
                              out,
                              layer.hidden_halo ? workspace : nullptr};
  const Mapper weights(executor, signal, layer.mapper, layer.fan_in, layer.columns,
                       {layer.start, layer.start + layer.weights()});
  if (layer.hidden_halo) {
    weights.for_each_patch(layer.hidden * layer.inputs,
                           [&](Index i, const float* w) { block.store_border(block.patch(i), w); });
  }
  weights.for_each_patch(layer.weights(), [&](Index i, const float* w) {
    layer.hidden ? block.inverted_residual(block.patch(i), w) : block.pointwise(block.patch(i), w);
  });
}

}  // namespace hyperseg::HYPERSEG_ISA
