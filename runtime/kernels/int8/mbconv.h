// EfficientNet's block. The expanded tensor exists only as a ring of rows. Without a gate, a tall
// image is cut into bands, and each row is projected as soon as it is filtered. Otherwise threads
// share the channels, and the filtered tensor is stored.
#pragma once

#include "filter.h"
#include "gate.h"

namespace hyperseg::HYPERSEG_ISA {

// Writes the stem's windows of output row y as quads of nine steps: twelve bytes from each of three
// rows of the picture, of which the last three have no weight.
inline void unfold_stem_row(const ByteMBConv& block, const Tiles& picture, Index y, uint8_t* out) {
  const Index bytes = 3 * picture.size.width, quads = ceil_div(picture.size.width / 2, 4);
  const Index lead = 3 * block.stem.before, length = 24 * quads + 18;
  const ScratchOf<uint8_t> line(length);
  for (Index ky = 0; ky < 3; ++ky) {
    const Index source = 2 * y - block.stem.before + ky;
    const bool present = source >= 0 && source < picture.size.height;
    if (present) std::memcpy(line + lead, picture.data + source * bytes, bytes);
    for (Index i = 0; i < lead; ++i) line[i] = block.stem_zeros[i % 3];
    for (Index i = lead + present * bytes; i < length; ++i) line[i] = block.stem_zeros[i % 3];
    using Pairs = uint16_t __attribute__((vector_size(16)));
    for (Index q = 0; q < quads; ++q) {
      Pairs a, b;
      std::memcpy(&a, line + 24 * q, 16), std::memcpy(&b, line + 24 * q + 16, 16);
      const Pairs steps[] = {SHUFFLE(Pairs, a, b, 0, 1, 3, 4, 6, 7, 9, 10),
                             SHUFFLE(Pairs, a, b, 2, 3, 5, 6, 8, 9, 11, 12),
                             SHUFFLE(Pairs, a, b, 4, 5, 7, 8, 10, 11, 13, 14)};
      UNROLL for (int i = 0; i < 3; ++i)
          std::memcpy(out + (9 * q + 3 * ky + i) * 16, &steps[i], 16);
    }
  }
}

// The expanded rows that the filter is passing over, for some of the channels.
class ExpandedRing {
 public:
  ExpandedRing(const ByteMBConv& block, const Tiles& x, Range channels, Index out_width)
      : block_(block),
        x_(x),
        window_(block.depthwise.window),
        size_{x.size.height / block.stem.stride, x.size.width / block.stem.stride},
        channels_(channels),
        lead_(window_.before ? 1 : 0),
        real_(ceil_div(size_.width, 4)),
        quads_((std::max(real_, ceil_div(out_width, 4) * window_.stride) + 2) | 1),
        row_bytes_(ceil_div(channels.size(), kLanes) * quads_ * kVectorBytes),
        storage_((window_.size + 1) * row_bytes_) {
    for (Index slot = 0; slot < window_.size; ++slot)
      pad(slot, {0, lead_}), pad(slot, {lead_ + real_, quads_});
  }

  // The rows under output row y, which must grow from call to call.
  FilterInput advance(Index y) {
    FilterInput rows{{}, quads_ * kVectorBytes};
    for (Index i = 0; i < window_.size; ++i) {
      const Index source = y * window_.stride - window_.before + i;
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

  void pad(Index slot, Range quads) const {
    for (Index c = channels_.begin; c < channels_.end; c += kLanes) {
      for (Index q = quads.begin; q < quads.end; ++q)
        store_ints(at(slot, c, q), load_ints(block_.depthwise.padding + c));
    }
  }

  void expand(Index y, Index slot) const {
    const ToFilter row{at(slot, channels_.begin, lead_), channels_.begin, quads_ * kVectorBytes};
    if (block_.stem.size > 1) {
      const ScratchOf<uint8_t> windows(real_ * 9 * 16);
      unfold_stem_row(block_, x_, y, windows);
      multiply({windows, 9 * 16, real_}, block_.expand, channels_, row);
    } else if (block_.expand.weights) {
      multiply({x_.quad(y, 0), x_.stride(), real_}, block_.expand, channels_, row);
    } else {
      for (Index c = channels_.begin; c < channels_.end; c += kLanes) {
        const uint8_t* in = x_.quad(y, 0) + 4 * c;
        uint8_t* to = at(slot, c, lead_);
        for (Index q = 0, count = real_, stride = x_.stride(); q < count; ++q)
          store_ints(to + q * kVectorBytes, swap_axes(load_ints(in + q * stride)));
      }
    }
    const int32_t kept = (1 << 8 * (size_.width % 4)) - 1;  // Of the last quad, unless it is whole.
    for (Index c = channels_.begin; kept && c < channels_.end; c += kLanes) {
      uint8_t* last = at(slot, c, lead_ + real_ - 1);
      store_ints(last,
                 (load_ints(last) & kept) | (load_ints(block_.depthwise.padding + c) & ~kept));
    }
  }

  const ByteMBConv& block_;
  const Tiles& x_;
  const Window window_;
  const Size size_;
  const Range channels_;
  const Index lead_, real_, quads_, row_bytes_;  // An odd count spreads vectors over cache sets.
  const ScratchOf<uint8_t> storage_;
  Index next_ = 0;
  bool has_padding_row_ = false;
};

inline void project(const ByteMBConv& block, const Tiles& x, const Quads& filtered, Index first,
                    Range channels, const Tiles& out) {
  const uint8_t* addend = block.residual ? x.quad(0, first) : nullptr;
  multiply(filtered, block.project, channels,
           ToTiles{out.quad(0, first), out.stride(), addend, block.residual});
}

inline void mbconv_by_bands(const Workers& workers, Index bands, const ByteMBConv& block,
                            const Tiles& x, const Tiles& out) {
  const Index quads = out.quads(), stride = 4 * round_up(block.hidden, kBlock);
  workers.run(bands, [&](Index task) {
    const Range band = part(out.size.height, bands, task), all{0, block.hidden};
    ExpandedRing ring(block, x, all, out.size.width);
    const ScratchOf<uint8_t> row(quads * stride);
    for (Index y = band.begin; y < band.end; ++y) {
      filter_row(ring.advance(y), block.depthwise, all, {row, stride, out.size.width, nullptr});
      project(block, x, {row, stride, quads}, y * quads, {0, out.channels}, out);
    }
  });
}

inline void mbconv_by_channels(const Workers& workers, const ByteMBConv& block, const Tiles& x,
                               const Tiles& out, uint8_t* workspace) {
  constexpr Index kChunk = 48;
  const Index hidden = block.hidden, width = round_up(hidden, kBlock), height = out.size.height;
  const Index chunks = ceil_div(hidden, kChunk), gated = block.gate.squeezed > 0;
  // A band's total must fit in 31 bits.
  const Index bands =
      std::max(workers.parts(chunks, height / 16), ceil_div(out.size.pixels(), 1 << 22));
  const Tiles filtered{workspace, out.size, hidden};
  const ScratchOf<int32_t> totals(bands * width), factors(width);
  std::memset(totals, 0, bands * width * sizeof(int32_t));
  workers.run(bands * chunks, [&](Index task) {
    const Range band = part(height, bands, task % bands);
    const Range channels = part(hidden, chunks, task / bands, kChunk);
    ExpandedRing ring(block, x, channels, out.size.width);
    for (Index y = band.begin; y < band.end; ++y) {
      filter_row(ring.advance(y), block.depthwise, channels,
                 {filtered.quad(y, 0), filtered.stride(), out.size.width,
                  gated ? totals + task % bands * width : nullptr});
    }
  });
  if (gated) {
    const Scratch means(hidden);
    for (Index c = 0; c < hidden; ++c) {
      Index total = kOperandOffset * out.size.pixels();
      for (Index band = 0; band < bands; ++band) total += totals[band * width + c];
      means[c] = static_cast<float>(total) / static_cast<float>(out.size.pixels());
    }
    make_gate(block.gate, means, hidden, factors);
  }
  share_product(workers, height * out.quads(), block.project, [&](Range quads, Range channels) {
    Quads in{filtered.quad(0, quads.begin), filtered.stride(), quads.size()};
    const ScratchOf<uint8_t> scaled(gated * in.count * in.stride);
    if (gated) apply_gate(block.gate, factors, hidden, in, scaled), in.data = scaled;
    project(block, x, in, quads.begin, channels, out);
  });
}

// With a stem, `x` holds the picture's [height][width][3] bytes.
inline void mbconv(const Workers& workers, const ByteMBConv& block, const Tiles& x,
                   const Tiles& out, uint8_t* workspace) {
  // Each band expands the rows of its halo again.
  const Window window = block.depthwise.window;
  const Index most = out.size.height * window.stride / (8 * (window.size - window.stride));
  if (block.gate.squeezed || most < workers.threads())
    return mbconv_by_channels(workers, block, x, out, workspace);
  const Index bands = workers.parts(1, most / workers.threads() * workers.threads());
  mbconv_by_bands(workers, bands, block, x, out);
}

}  // namespace hyperseg::HYPERSEG_ISA
