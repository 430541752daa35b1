// A decoder block for inference, one patch at a time: make its weights, join its inputs, then pw1,
// dw and pw2. Only the output leaves the cache.
//
//   skip     [n][height][width][skips]
//   coarser  [n][height / 2][width / 2][previous]    empty for the first block
//   signal   [n][rows][cols][groups * fan_in]
//   out      [n][height][width][outputs]
//
// With a hidden halo a patch needs its neighbours' pw1 outputs. A first pass stores those of every
// patch's outermost pixels in `rims`, [patches][rim_size][hidden]: the top row, the bottom row, the
// left and the right column.
#pragma once

#include "depthwise_row.h"
#include "doubling.h"
#include "mapper.h"

namespace hyperseg::HYPERSEG_ISA {

struct MetaPass : MetaBlock {
  Images skip, coarser;
  Index rows, cols, patch_height, patch_width;
  Index lead;  // The channels of coordinates that the input starts with: 2 or 0.
  float *out, *rims;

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
  void join(Index image, Index y, Index left, Index count, float* to) const {
    y = reflect(y, skip.height);
    const Index skips = skip.channels, previous = inputs - lead - skips;
    const float y_coordinate = coordinate(y, skip.height);
    const float* features = skip[image].at(y, 0);
    const DoubledRow doubled = previous ? DoubledRow(coarser[image], y) : DoubledRow();
    for (Index i = left; i < left + count; ++i, to += inputs) {
      const Index x = reflect(i, skip.width);
      to[0] = coordinate(x, skip.width), to[1] = y_coordinate;
      copy_padded(features + x * skips, skips, to + lead);
      for (Index c = 0; c < previous; c += kLanes) store(to + lead + skips + c, doubled.at(x, c));
    }
  }

  float* output_row(const Patch& p, Index y) const {
    return out + ((p.image * skip.height + p.top + y) * skip.width + p.left) * outputs;
  }

  void pointwise(const Patch& p, const float* weights) const {
    const Scratch storage(Packed::size(inputs, outputs)), joined(patch_width * inputs + kLanes);
    const Packed pw1 = pack({weights, 1, inputs}, inputs, outputs, storage);
    for (Index y = 0; y < patch_height; ++y) {
      join(p.image, p.top + y, p.left, patch_width, joined);
      multiply({joined, inputs}, patch_width, pw1,
               {output_row(p, y), outputs, pw1_bias, Activation::kRelu});
    }
  }

  Index rim_size() const { return 2 * (patch_height + patch_width); }

  void store_rim(const Patch& p, const float* weights) const {
    const Scratch storage(Packed::size(inputs, hidden)), joined(rim_size() * inputs + kLanes);
    join(p.image, p.top, p.left, patch_width, joined);
    join(p.image, p.top + patch_height - 1, p.left, patch_width, joined + patch_width * inputs);
    for (Index i = 0; i < 2 * patch_height; ++i) {
      const Index x = i < patch_height ? p.left : p.left + patch_width - 1;
      join(p.image, p.top + i % patch_height, x, 1, joined + (2 * patch_width + i) * inputs);
    }
    multiply({joined, inputs}, rim_size(), pack({weights, 1, inputs}, inputs, hidden, storage),
             {rims + p.number * rim_size() * hidden, hidden, pw1_bias, Activation::kRelu6});
  }

  // Replaces the pixel at (y, x) of patch `p`'s halo with its owner's pw1 output.
  void borrow(const Patch& p, Index y, Index x, float* pixel) const {
    y = reflect(p.top + y, skip.height), x = reflect(p.left + x, skip.width);
    const Index owner = (p.image * rows + y / patch_height) * cols + x / patch_width;
    if (owner == p.number) return;
    y %= patch_height, x %= patch_width;
    const Index place = y == 0                  ? x
                        : y == patch_height - 1 ? patch_width + x
                                                : 2 * patch_width + (x == 0 ? y : patch_height + y);
    copy_padded(rims + (owner * rim_size() + place) * hidden, hidden, pixel);
  }

  void inverted_residual(const Patch& p, const float* weights) const {
    constexpr Index kBand = 4, kSlots = 2 * kBand;  // pw1 fills half of a ring of rows at a time.
    const Index chunk = padded(hidden), span = patch_width + 2;
    const Scratch pw1_storage(Packed::size(inputs, hidden)),
        pw2_storage(Packed::size(hidden, outputs));
    const Scratch taps(9 * chunk), bias(chunk), filtered(patch_width * chunk);
    const Scratch joined(kSlots * span * inputs + 2 * kLanes), expanded(kSlots * span * chunk);
    Packed pw1 = pack({weights, 1, inputs}, inputs, hidden, pw1_storage);
    pw1.cols = chunk;  // The filter reads whole vectors.
    copy_padded(pw1_bias, hidden, bias);
    const float* dw = weights + hidden * inputs;
    for (Index c = 0; c < hidden; c += kLanes)
      transpose(dw + 9 * c, 9, lanes(hidden - c), 9, taps + c, chunk);
    const Packed pw2 = pack({dw + 9 * hidden, 1, hidden}, hidden, outputs, pw2_storage);

    // Row r of the patch with its halo. The halves of `joined` are a vector apart: see `join`.
    const auto input_row = [&](Index r) {
      return joined + r % kSlots * span * inputs + r % kSlots / kBand * kLanes;
    };
    const auto hidden_row = [&](Index r) { return expanded + r % kSlots * span * chunk; };
    for (Index first = 0; first < patch_height + 2; first += kBand) {
      const Index last = std::min(first + kBand, patch_height + 2);
      for (Index r = first; r < last; ++r)
        join(p.image, p.top + r - 1, p.left - 1, span, input_row(r));
      multiply({input_row(first), inputs}, (last - first) * span, pw1,
               {hidden_row(first), chunk, bias, Activation::kRelu6});
      for (Index r = first; rims && r < last; ++r) {
        const Index step = r == 0 || r == patch_height + 1 ? 1 : span - 1;
        for (Index x = 0; x < span; x += step) borrow(p, r - 1, x - 1, hidden_row(r) + x * chunk);
      }
      for (Index y = std::max<Index>(first - 2, 0); y < last - 2; ++y) {
        filter_row({{hidden_row(y), hidden_row(y + 1), hidden_row(y + 2)}, chunk},
                   {3, 1, hidden, taps, dw_bias, Activation::kRelu6}, patch_width, filtered, chunk);
        const Matrix residual{inputs == outputs ? input_row(y + 1) + inputs : nullptr, inputs};
        multiply({filtered, chunk}, patch_width, pw2,
                 {output_row(p, y), outputs, pw2_bias, Activation::kNone, residual});
      }
    }
  }
};

inline void meta_block(const Workers& workers, const MetaBlock& layer, const Images& skip,
                       const Images& coarser, const Images& signal, float* out, float* workspace) {
  const MetaPass block{layer,
                       skip,
                       coarser,
                       signal.height,
                       signal.width,
                       skip.height / signal.height,
                       skip.width / signal.width,
                       layer.coordinates ? 2 : 0,
                       out,
                       layer.hidden_halo ? workspace : nullptr};
  const Mapper weights(workers, signal, layer.mapper, layer.fan_in, layer.columns,
                       {layer.start, layer.start + layer.weights()});
  if (layer.hidden_halo) {
    weights.for_each_patch(layer.hidden * layer.inputs,
                           [&](Index i, const float* w) { block.store_rim(block.patch(i), w); });
  }
  weights.for_each_patch(layer.weights(), [&](Index i, const float* w) {
    layer.hidden ? block.inverted_residual(block.patch(i), w) : block.pointwise(block.patch(i), w);
  });
}

}  // namespace hyperseg::HYPERSEG_ISA
