// A decoder block. The weights of four patches are generated at a time, as int8 with scales that
// calibration has fixed. Then each patch's inputs are concatenated, and go through pw1, dw and pw2
// in the cache.
#pragma once

#include "concat.h"
#include "depthwise.h"

namespace hyperseg::HYPERSEG_ISA {

// Writes one panel for each of the four patches of a quad of the signal, `stride` apart.
inline void generate_weights(const MapperPanel& panel, const uint8_t* signal, uint8_t* out,
                             Index stride) {
  constexpr int kPatches = kTileVectors > 2 ? 4 : 2;
  for (Index lane = 0; lane < kChannelBlock; lane += kLanes) {
    for (int first = 0; first < 4; first += kPatches) {
      IntVec sums[kPatches][4];
      UNROLL for (int i = 0; i < 4 * kPatches; ++i) sums[i / 4][i % 4] =
          load_ints(panel.bias[i % 4] + lane);
      const uint8_t* in = signal + 16 * panel.first + 4 * first;
      const int8_t* weights = panel.weights;
      for (Index k = panel.k_groups; k > 0; --k, in += 16, weights += 16 * kChannelBlock) {
        UNROLL for (int i = 0; i < 4 * kPatches; ++i) {
          sums[i / 4][i % 4] = dot(sums[i / 4][i % 4], dot_operand(broadcast4(in + i / 4 * 4)),
                                   load_ints(weights + 4 * (i % 4 * kChannelBlock + lane)));
        }
      }
      UNROLL for (int p = 0; p < kPatches; ++p) {
        const auto byte = [&](int i) INLINE_LAMBDA {
          return round_to_int(to_floats(sums[p][i]) * load(panel.scale[i] + lane));
        };
        const ByteVec shifted = pack_u8(pack_i16(byte(0), byte(1)), pack_i16(byte(2), byte(3)));
        store_ints(out + (first + p) * stride + 4 * lane,
                   (ByteVec)((UintVec)transpose_4x4(shifted) ^ 0x80808080));
      }
    }
  }
}

// A patch's [outputs][k_groups][4] weights, packed for the GEMM.
class PatchLayer {
 public:
  // `zero_points` is [k_groups][4], or null for all 0.
  PatchLayer(const uint8_t* rows, Index k_groups, Index outputs, const uint8_t* zero_points,
             RequantParams requant)
      : weights_(round_up(outputs, kChannelBlock) * 4 * k_groups),
        bias_(round_up(outputs, kChannelBlock)) {
    for (Index c = 0; c < round_up(outputs, kChannelBlock); c += kLanes) {
      int8_t* own = weights_ + weights_at(c, k_groups);
      transpose(reinterpret_cast<const float*>(rows) + c * k_groups, k_groups,
                active_lanes(outputs - c), k_groups, reinterpret_cast<float*>(own), kChannelBlock);
      IntVec correction{};
      for (Index k = 0; (zero_points || kOperandOffset) && k < k_groups; ++k) {
        correction =
            dot(correction, dot_operand(zero_points ? broadcast4(zero_points + 4 * k) : ByteVec{}),
                load_ints(own + k * 4 * kChannelBlock));
      }
      store_ints(bias_ + c, load_ints(requant.bias + c) - correction);
    }
    layer = {weights_, k_groups, outputs, {bias_, requant.scale}};
    if (kPairsMatter) layer.measure_weights();
  }
  void arrange_for_gemm() const { arrange_weights(weights_, bias_, layer.k_groups, layer.outputs); }
  Int8Layer layer;

 private:
  const ScratchOf<int8_t> weights_;
  const ScratchOf<int32_t> bias_;
};

// Packs a layer whose three k-groups are rows of taps as `Int8Depthwise::taps`.
inline void shift_taps(const Int8Layer& rows, int8_t* taps) {
  for (Index c = 0; c < rows.outputs; c += kLanes) {
    for (Index ky = 0; ky < 3; ++ky) {
      const UintVec row =
          (UintVec)load_ints(rows.weights + weights_at(c, 3) + ky * 4 * kChannelBlock);
      int8_t* to = taps + weights_at(c, 3 * tap_row(3)) + ky * tap_row(3) * 4 * kChannelBlock;
      const auto put = [&](int k_group, UintVec lanes) INLINE_LAMBDA {
        store_ints(to + k_group * 4 * kChannelBlock, (ByteVec)lanes);
      };
      const auto tap = [&](int i) INLINE_LAMBDA {
        return (UintVec)((IntVec)(row << (24 - 8 * i)) >> 24) & 0xffff;
      };
      if constexpr (kLanePixels == 1) {
        put(0, tap(0)), put(1, tap(1)), put(2, tap(2));
      } else if constexpr (kLanePixels == 2) {
        put(0, tap(0) | tap(1) << 16), put(1, tap(2));
        put(2, tap(0) << 16), put(3, tap(1) | tap(2) << 16);
      } else {
        UNROLL for (int shift = 0; shift < 4; ++shift) {
          put(2 * shift, row << 8 * shift);
          if (shift > 1) put(2 * shift + 1, row >> (32 - 8 * shift));
        }
      }
    }
  }
}

// Copies pixels of `channels`, which are padded to whole vectors in `in` but not in `out`.
inline void remove_padding(const float* in, Index pixels, Index channels, float* out) {
  const Index chunk = padded(channels);
  for (const float* end = out + pixels * channels; out < end; in += chunk, out += channels) {
    if (end - out < chunk) {
      std::memcpy(out, in, channels * sizeof(float));
    } else {
      for (Index c = 0; c < chunk; c += kLanes) store(out + c, load(in + c));
    }
  }
}

// `out.data` holds floats if the block says so.
inline void run_patch(const Int8MetaBlock& block, const uint8_t* weights, const Int8Image& skip,
                      const Int8Image& coarser, Range rows, Range columns, const Int8Image& out) {
  const Index hidden = block.hidden, width = round_up(hidden, kChannelBlock);
  const PatchLayer pw1(weights, block.k_groups, hidden, block.zero_points, block.pw1);
  const PatchLayer dw(weights += hidden * 4 * block.k_groups, 3, hidden, nullptr, block.dw);
  const PatchLayer pw2(weights + hidden * 12, ceil_div(hidden, 4), block.outputs, nullptr,
                       block.pw2);
  pw1.arrange_for_gemm(), pw2.arrange_for_gemm();
  const ScratchOf<int8_t> taps(width * 4 * 3 * tap_row(3));
  shift_taps(dw.layer, taps);
  const Int8Depthwise params{taps, {3, 1, 0}, dw.layer.requant, nullptr};

  const Index quads = columns.size() / 4, span = quads + 1, first_quad = columns.begin / 4;
  const ScratchOf<uint32_t> coordinates(4 * span);
  for (Index i = 0; i < 4 * span; ++i)
    coordinates[i] = coordinate(columns.begin - 1 + i, skip.size.width);

  constexpr Index kBand = 6, kSlots = 2 * kBand;  // pw1 fills half of a ring buffer at a time.
  const Index step = 16 * block.k_groups, row_bytes = span * kVectorBytes,
              plane = kSlots * row_bytes;
  const ScratchOf<uint8_t> concat(kBand * span * step + kVectorBytes);
  const ScratchOf<uint8_t> expanded(ceil_div(hidden, kLanes) * plane),
      dw_out(kBand * quads * 4 * width);
  const Index chunk = padded(out.channels),
              pixel_bytes = block.floats ? 4 * chunk : out.stride() / 4;
  const ScratchOf<uint8_t> result(kBand * 4 * quads * pixel_bytes);
  const auto hidden_row = [&](Index r) { return expanded + r % kSlots * row_bytes; };
  for (Index first = 0; first < rows.size() + 2; first += kBand) {
    const Index last = std::min(first + kBand, rows.size() + 2);
    for (Index r = first; r < last; ++r) {
      concat_row(skip, coarser, rows.begin + r - 1, {first_quad, first_quad + span},
                 block.coordinates ? coordinates + 0 : nullptr, concat + (r - first) * span * step,
                 step);
    }
    gemm({concat, step, (last - first) * span}, pw1.layer, {0, hidden},
         DepthwiseEpilogue{hidden_row(first), 0, plane});
    const Range ready{std::max<Index>(first - 2, 0), last - 2};
    for (Index r = ready.begin; r < ready.end; ++r) {
      depthwise_row_fixed<3, 1, 0, false>(
          {{hidden_row(r), hidden_row(r + 1), hidden_row(r + 2)}, plane}, params, {0, hidden},
          {dw_out + (r - ready.begin) * quads * 4 * width, 4 * width, 4 * quads, nullptr});
    }
    const Quads band{dw_out, 4 * width, ready.size() * quads};
    float* floats = reinterpret_cast<float*>(result + 0);
    block.floats
        ? gemm(band, pw2.layer, {0, out.channels}, FloatEpilogue{floats, chunk, block.pw2.scale})
        : gemm(band, pw2.layer, {0, out.channels}, ImageEpilogue{result, out.stride()});
    for (Index i = 0, y = rows.begin + ready.begin; i < ready.size(); ++i, ++y) {
      if (block.floats) {
        const Index at = (y * out.size.width + columns.begin) * out.channels;
        remove_padding(floats + i * 4 * quads * chunk, 4 * quads, out.channels,
                       reinterpret_cast<float*>(out.data) + at);
      } else {
        std::memcpy(out.quad(y, first_quad), result + i * quads * out.stride(),
                    quads * out.stride());
      }
    }
  }
}

// Patches are whole quads wide. `coarser` has no channels if there is none.
inline void meta_block(const Executor& executor, const Int8MetaBlock& block, const Int8Image& skip,
                       const Int8Image& coarser, const Int8Image& signal, const Int8Image& out) {
  const Size grid = signal.size;
  const Index bytes = 4 * kChannelBlock * block.panel_count;
  executor.parallel_for(grid.height * signal.quads(), [&](Index task) {
    const ScratchOf<uint8_t> weights(4 * bytes);
    for (Index i = 0; i < block.panel_count; ++i)
      generate_weights(block.panels[i], signal.quad(0, task), weights + 4 * kChannelBlock * i,
                       bytes);
    const Index first = task % signal.quads() * 4;
    for (Index x = first; x < std::min(first + 4, grid.width); ++x) {
      run_patch(block, weights + (x - first) * bytes, skip, coarser,
                partition(out.size.height, grid.height, task / signal.quads()),
                partition(out.size.width, grid.width, x), out);
    }
  });
}

}  // namespace hyperseg::HYPERSEG_ISA
