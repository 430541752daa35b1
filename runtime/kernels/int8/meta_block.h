// A decoder block. The weights of four patches are generated at a time, as bytes with steps that
// calibration has fixed. Then each patch is joined, and goes through pw1, dw and pw2 in the cache.
#pragma once

#include "filter.h"
#include "join.h"

namespace hyperseg::HYPERSEG_ISA {

// Writes one panel for each of the four patches of a quad of the signal, `stride` apart.
inline void generate(const MapperPanel& panel, const uint8_t* signal, uint8_t* out, Index stride) {
  constexpr int kPatches = kTileVectors > 2 ? 4 : 2;
  for (Index lane = 0; lane < kBlock; lane += kLanes) {
    for (int first = 0; first < 4; first += kPatches) {
      IntVec sums[kPatches][4];
      UNROLL for (int i = 0; i < 4 * kPatches; ++i) sums[i / 4][i % 4] =
          load_ints(panel.bias[i % 4] + lane);
      const uint8_t* in = signal + 16 * panel.first + 4 * first;
      const int8_t* weights = panel.weights;
      for (Index k = panel.steps; k > 0; --k, in += 16, weights += 16 * kBlock) {
        UNROLL for (int i = 0; i < 4 * kPatches; ++i) {
          sums[i / 4][i % 4] = dot(sums[i / 4][i % 4], operand(spread(in + i / 4 * 4)),
                                   load_ints(weights + 4 * (i % 4 * kBlock + lane)));
        }
      }
      UNROLL for (int p = 0; p < kPatches; ++p) {
        const auto byte = [&](int i) INLINE_LAMBDA {
          return nearest(to_floats(sums[p][i]) * load(panel.scale[i] + lane));
        };
        const Bytes shifted = to_bytes(to_shorts(byte(0), byte(1)), to_shorts(byte(2), byte(3)));
        store_ints(out + (first + p) * stride + 4 * lane,
                   (Bytes)((Words)swap_axes(shifted) ^ 0x80808080));
      }
    }
  }
}

// A patch's [outputs][steps][4] weights as a product reads them.
class PatchLayer {
 public:
  // `zeros` is [steps][4], or null for all 0.
  PatchLayer(const uint8_t* rows, Index steps, Index outputs, const uint8_t* zeros, Finish finish)
      : weights_(round_up(outputs, kBlock) * 4 * steps), bias_(padded(outputs)) {
    for (Index c = 0; c < outputs; c += kLanes) {
      int8_t* own = weights_ + weights_at(c, steps);
      transpose(reinterpret_cast<const float*>(rows) + c * steps, steps, lanes(outputs - c), steps,
                reinterpret_cast<float*>(own), kBlock);
      IntVec share{};
      for (Index k = 0; (zeros || kOperandOffset) && k < steps; ++k) {
        share = dot(share, operand(zeros ? spread(zeros + 4 * k) : Bytes{}),
                    load_ints(own + k * 4 * kBlock));
      }
      store_ints(bias_ + c, load_ints(finish.bias + c) - share);
    }
    layer = {weights_, steps, outputs, false, {bias_, finish.scale}};
  }
  ByteLayer layer;

 private:
  const ScratchOf<int8_t> weights_;
  const ScratchOf<int32_t> bias_;
};

// Lays a layer whose three steps are rows of taps out as `ByteFilter::taps`.
inline void shift_taps(const ByteLayer& rows, int8_t* taps) {
  for (Index c = 0; c < rows.outputs; c += kLanes) {
    for (Index ky = 0; ky < 3; ++ky) {
      const Words row = (Words)load_ints(rows.weights + weights_at(c, 3) + ky * 4 * kBlock);
      int8_t* to = taps + weights_at(c, 24) + ky * kTapRowBytes;
      UNROLL for (int shift = 0; shift < 4; ++shift, to += 8 * kBlock) {
        store_ints(to, (Bytes)(row << 8 * shift));
        if (shift > 1) store_ints(to + 4 * kBlock, (Bytes)(row >> (32 - 8 * shift)));
      }
    }
  }
}

// `out.data` holds floats if the block says so.
inline void run_patch(const ByteMetaBlock& block, const uint8_t* weights, const Tiles& skip,
                      const Tiles& coarser, Range rows, Range columns, const Tiles& out) {
  const Index hidden = block.hidden, width = round_up(hidden, kBlock);
  const PatchLayer pw1(weights, block.steps, hidden, block.zeros, block.pw1);
  const PatchLayer dw(weights += hidden * 4 * block.steps, 3, hidden, nullptr, block.dw);
  const PatchLayer pw2(weights + hidden * 12, ceil_div(hidden, 4), block.outputs, nullptr,
                       block.pw2);
  const ScratchOf<int8_t> taps(width * 4 * 24);
  shift_taps(dw.layer, taps);
  const ByteFilter filter{taps, {3, 1, 0}, dw.layer.finish, nullptr};

  const Index quads = columns.size() / 4, span = quads + 1, first_quad = columns.begin / 4;
  const ScratchOf<uint32_t> coordinates(4 * span);
  for (Index i = 0; i < 4 * span; ++i)
    coordinates[i] = coordinate(columns.begin - 1 + i, skip.size.width);

  constexpr Index kBand = 6, kSlots = 2 * kBand;  // pw1 fills half of a ring of rows at a time.
  const Index step = 16 * block.steps, row_bytes = span * kVectorBytes, plane = kSlots * row_bytes;
  const ScratchOf<uint8_t> joined(kBand * span * step + kVectorBytes);
  const ScratchOf<uint8_t> expanded(ceil_div(hidden, kLanes) * plane), filtered(quads * 4 * width);
  const auto hidden_row = [&](Index r) { return expanded + r % kSlots * row_bytes; };
  for (Index first = 0; first < rows.size() + 2; first += kBand) {
    const Index last = std::min(first + kBand, rows.size() + 2);
    for (Index r = first; r < last; ++r) {
      join_row(skip, coarser, rows.begin + r - 1, {first_quad, first_quad + span},
               block.coordinates ? coordinates + 0 : nullptr, joined + (r - first) * span * step,
               step);
    }
    multiply({joined, step, (last - first) * span}, pw1.layer, {0, hidden},
             ToFilter{hidden_row(first), 0, plane});
    for (Index r = std::max<Index>(first - 2, 0); r < last - 2; ++r) {
      filter_row_as<3, 1, 0, false>({{hidden_row(r), hidden_row(r + 1), hidden_row(r + 2)}, plane},
                                    filter, {0, hidden}, {filtered, 4 * width, 4 * quads, nullptr});
      const Quads row{filtered, 4 * width, quads};
      const Index y = rows.begin + r;
      if (block.floats) {
        float* to = reinterpret_cast<float*>(out.data) +
                    (y * out.size.width + columns.begin) * out.channels;
        multiply(row, pw2.layer, {0, out.channels}, ToFloats{to, out.channels, block.pw2.scale});
      } else {
        multiply(row, pw2.layer, {0, out.channels}, ToTiles{out.quad(y, first_quad), out.stride()});
      }
    }
  }
}

// Patches are whole quads wide. `coarser` has no channels if there is none.
inline void meta_block(const Workers& workers, const ByteMetaBlock& block, const Tiles& skip,
                       const Tiles& coarser, const Tiles& signal, const Tiles& out) {
  const Size grid = signal.size;
  const Index bytes = 4 * kBlock * block.panel_count;
  workers.run(grid.height * signal.quads(), [&](Index task) {
    const ScratchOf<uint8_t> weights(4 * bytes);
    for (Index i = 0; i < block.panel_count; ++i)
      generate(block.panels[i], signal.quad(0, task), weights + 4 * kBlock * i, bytes);
    const Index first = task % signal.quads() * 4;
    for (Index x = first; x < std::min(first + 4, grid.width); ++x) {
      run_patch(block, weights + (x - first) * bytes, skip, coarser,
                part(out.size.height, grid.height, task / signal.quads()),
                part(out.size.width, grid.width, x), out);
    }
  });
}

}  // namespace hyperseg::HYPERSEG_ISA
