// EfficientNet's inverted residual block (MBConv). The expanded tensor exists only in a line
// buffer. Without squeeze-excite, a tall image is cut into bands, and each row is projected
// straight after its depthwise convolution. Otherwise threads share the channels, and the depthwise
// output is stored.
#pragma once

#include "depthwise.h"
#include "squeeze_excite.h"

namespace hyperseg::HYPERSEG_ISA {

// Writes the stem's windows of output row y as quads of nine k-groups: twelve bytes from each of
// three rows of the image, of which the last three have no weight.
inline void im2col_stem_row(const Int8MBConv& block, const Int8Image& bitmap, Index y,
                            uint8_t* out) {
  const Index bytes = 3 * bitmap.size.width, quads = ceil_div(bitmap.size.width / 2, 4);
  const Index lead = 3 * block.stem.pad_before, length = 24 * quads + 18;
  const ScratchOf<uint8_t> line(length);
  for (Index ky = 0; ky < 3; ++ky) {
    const Index source = 2 * y - block.stem.pad_before + ky;
    const bool present = source >= 0 && source < bitmap.size.height;
    if (present) std::memcpy(line + lead, bitmap.data + source * bytes, bytes);
    for (Index i = 0; i < lead; ++i) line[i] = block.stem_zero_points[i % 3];
    for (Index i = lead + present * bytes; i < length; ++i) line[i] = block.stem_zero_points[i % 3];
    using Pairs = uint16_t __attribute__((vector_size(16)));
    for (Index q = 0; q < quads; ++q) {
      Pairs a, b;
      std::memcpy(&a, line + 24 * q, 16), std::memcpy(&b, line + 24 * q + 16, 16);
      const Pairs k_groups[] = {SHUFFLE(Pairs, a, b, 0, 1, 3, 4, 6, 7, 9, 10),
                                SHUFFLE(Pairs, a, b, 2, 3, 5, 6, 8, 9, 11, 12),
                                SHUFFLE(Pairs, a, b, 4, 5, 7, 8, 10, 11, 13, 14)};
      UNROLL for (int i = 0; i < 3; ++i)
          std::memcpy(out + (9 * q + 3 * ky + i) * 16, &k_groups[i], 16);
    }
  }
}

// A ring buffer of the expanded rows under the depthwise window, for some of the channels.
class Int8LineBuffer {
 public:
  Int8LineBuffer(const Int8MBConv& block, const Int8Image& x, Range channels, Index out_width)
      : block_(block),
        x_(x),
        window_(block.depthwise.window),
        size_{x.size.height / block.stem.stride, x.size.width / block.stem.stride},
        channels_(channels),
        lead_(window_.pad_before ? 1 : 0),
        real_(ceil_div(size_.width, 4)),
        quads_((std::max(real_, ceil_div(out_width, 4) * window_.stride) + 2) | 1),
        row_bytes_(ceil_div(channels.size(), kLanes) * quads_ * kVectorBytes),
        storage_((window_.size + 1) * row_bytes_) {
    for (Index slot = 0; slot < window_.size; ++slot)
      pad(slot, {0, lead_}), pad(slot, {lead_ + real_, quads_});
  }

  // The rows under output row y, which must grow from call to call.
  Int8DepthwiseRows advance(Index y) {
    Int8DepthwiseRows rows{{}, quads_ * kVectorBytes};
    for (Index i = 0; i < window_.size; ++i) {
      const Index source = y * window_.stride - window_.pad_before + i;
      const bool present = source >= 0 && source < size_.height;
      const Index slot = present ? source % window_.size : window_.size;
      if (present && source >= next_) expand(source, slot), next_ = source + 1;
      if (!present && !has_padding_row_) pad(slot, {0, quads_}), has_padding_row_ = true;
      rows.row[i] = at(slot, channels_.begin, 0);
    }
    return rows;
  }

 private:
  uint8_t* at(Index slot, Index c, Index quad) const {
    return storage_ + slot * row_bytes_ + (c - channels_.begin) * 4 * quads_ + quad * kVectorBytes;
  }

  ByteVec padding(Index c) const {
    return for_depthwise(transpose_4x4(load_ints(block_.depthwise.padding + c)));
  }

  void pad(Index slot, Range quads) const {
    for (Index c = channels_.begin; c < channels_.end; c += kLanes) {
      for (Index q = quads.begin; q < quads.end; ++q) store_ints(at(slot, c, q), padding(c));
    }
  }

  void expand(Index y, Index slot) const {
    const DepthwiseEpilogue row{at(slot, channels_.begin, lead_), channels_.begin,
                                quads_ * kVectorBytes};
    if (block_.stem.size > 1) {
      const ScratchOf<uint8_t> windows(real_ * 9 * 16);
      im2col_stem_row(block_, x_, y, windows);
      gemm({windows, 9 * 16, real_}, block_.expand, channels_, row);
    } else if (block_.expand.weights) {
      gemm({x_.quad(y, 0), x_.stride(), real_}, block_.expand, channels_, row);
    } else {
      for (Index c = channels_.begin; c < channels_.end; c += kLanes) {
        const uint8_t* in = x_.quad(y, 0) + 4 * c;
        uint8_t* to = at(slot, c, lead_);
        for (Index q = 0, count = real_, stride = x_.stride(); q < count; ++q)
          store_ints(to + q * kVectorBytes, for_depthwise(load_ints(in + q * stride)));
      }
    }
    if (size_.width % 4 == 0) return;
    const ByteVec kept = for_depthwise((lane_indices() & 3) < static_cast<int>(size_.width % 4));
    for (Index c = channels_.begin; c < channels_.end; c += kLanes) {
      uint8_t* last = at(slot, c, lead_ + real_ - 1);
      store_ints(last, (load_ints(last) & kept) | (padding(c) & ~kept));
    }
  }

  const Int8MBConv& block_;
  const Int8Image& x_;
  const ConvWindow window_;
  const Size size_;
  const Range channels_;
  const Index lead_, real_, quads_, row_bytes_;  // An odd count spreads vectors over cache sets.
  const ScratchOf<uint8_t> storage_;
  Index next_ = 0;
  bool has_padding_row_ = false;
};

inline void project(const Int8MBConv& block, const Int8Image& x, const Quads& dw_out, Index first,
                    Range channels, const Int8Image& out) {
  const uint8_t* residual = block.residual ? x.quad(0, first) : nullptr;
  gemm(dw_out, block.project, channels,
       ImageEpilogue{out.quad(0, first), out.stride(), residual, block.residual});
}

inline void mbconv_by_bands(const Executor& executor, Index bands, const Int8MBConv& block,
                            const Int8Image& x, const Int8Image& out) {
  const Index quads = out.quads(), stride = 4 * round_up(block.hidden, kChannelBlock);
  executor.parallel_for(bands, [&](Index task) {
    const Range band = partition(out.size.height, bands, task), all{0, block.hidden};
    Int8LineBuffer ring(block, x, all, out.size.width);
    const ScratchOf<uint8_t> row(quads * stride);
    for (Index y = band.begin; y < band.end; ++y) {
      depthwise_row(ring.advance(y), block.depthwise, all, {row, stride, out.size.width, nullptr});
      project(block, x, {row, stride, quads}, y * quads, {0, out.channels}, out);
    }
  });
}

inline void mbconv_by_channels(const Executor& executor, const Int8MBConv& block,
                               const Int8Image& x, const Int8Image& out, uint8_t* workspace) {
  constexpr Index kChunk = 48;
  const Index hidden = block.hidden, width = round_up(hidden, kChannelBlock),
              height = out.size.height;
  const Index chunks = ceil_div(hidden, kChunk), has_se = block.se.squeezed > 0;
  // A band's total must fit in 31 bits.
  const Index bands =
      std::max(executor.split_count(chunks, height / 16), ceil_div(out.size.pixels(), 1 << 22));
  const Int8Image dw_out{workspace, out.size, hidden};
  const ScratchOf<int32_t> totals(bands * width), factors(width);
  std::memset(totals, 0, bands * width * sizeof(int32_t));
  executor.parallel_for(bands * chunks, [&](Index task) {
    const Range band = partition(height, bands, task % bands);
    const Range channels = partition(hidden, chunks, task / bands, kChunk);
    Int8LineBuffer ring(block, x, channels, out.size.width);
    for (Index y = band.begin; y < band.end; ++y) {
      depthwise_row(
          ring.advance(y), block.depthwise, channels,
          {dw_out.quad(y, 0), dw_out.stride(), out.size.width,
           has_se ? totals + task % bands * width : nullptr, out.quads() * dw_out.stride()});
    }
  });
  if (has_se) {
    const Scratch means(hidden);
    for (Index c = 0; c < hidden; ++c) {
      Index total = kOperandOffset * out.size.pixels();
      for (Index band = 0; band < bands; ++band) total += totals[band * width + c];
      means[c] = static_cast<float>(total) / static_cast<float>(out.size.pixels());
    }
    squeeze_excite(block.se, means, hidden, factors);
  }
  parallel_gemm(executor, height * out.quads(), block.project, [&](Range quads, Range channels) {
    Quads in{dw_out.quad(0, quads.begin), dw_out.stride(), quads.size()};
    const ScratchOf<uint8_t> scaled(has_se * in.count * in.stride);
    if (has_se) scale_channels(block.se, factors, hidden, in, scaled), in.data = scaled;
    project(block, x, in, quads.begin, channels, out);
  });
}

// With a stem, `x` holds the image's [height][width][3] bytes.
inline void mbconv(const Executor& executor, const Int8MBConv& block, const Int8Image& x,
                   const Int8Image& out, uint8_t* workspace) {
  // Each band expands the rows of its halo again.
  const ConvWindow window = block.depthwise.window;
  const Index most = out.size.height * window.stride / (8 * (window.size - window.stride));
  if (block.se.squeezed || most < executor.threads())
    return mbconv_by_channels(executor, block, x, out, workspace);
  const Index bands = executor.split_count(1, most / executor.threads() * executor.threads());
  mbconv_by_bands(executor, bands, block, x, out);
}

}  // namespace hyperseg::HYPERSEG_ISA
