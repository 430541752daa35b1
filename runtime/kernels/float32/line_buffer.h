// A ring buffer of the input rows under a depthwise convolution's window, for a strip of columns
// and a chunk of channels. Each row is made once, and overwritten when the window has left it.
//
// A row is [columns][chunk]. The zero padding of the convolution is written out, and the chunk is
// whole vectors, so the micro-kernel needs no bounds checks.
#pragma once

#include "depthwise.h"

namespace hyperseg::HYPERSEG_ISA {

class LineBuffer {
 public:
  // For the output columns `strip` of an input of `height` x `width`.
  LineBuffer(ConvWindow window, Index height, Index width, Range strip, Index channels)
      : window_(window),
        height_(height),
        chunk_(padded(channels)),
        left_(strip.begin * window.stride - window.pad_before),
        columns_((strip.size() - 1) * window.stride + window.size),
        real_{std::max<Index>(left_, 0), std::min(left_ + columns_, width)},
        storage_((window.size + 1) * columns_ * chunk_) {
    for (Index slot = 0; slot < window.size; ++slot) {
      const Index first = std::clamp<Index>(real_.begin - left_, 0, columns_);
      const Index last = std::clamp<Index>(real_.end - left_, first, columns_);
      std::fill(row(slot), row(slot) + first * chunk_, 0.0f);
      std::fill(row(slot) + last * chunk_, row(slot + 1), 0.0f);
    }
    std::fill(row(window.size), row(window.size + 1), 0.0f);  // Stands for rows outside the input.
  }

  Index chunk() const { return chunk_; }

  // The rows under output row `y`, which must grow from call to call. `make(row, columns, out)`
  // writes the input's `columns` of a row that is not in the ring yet.
  template <typename Make>
  DepthwiseRows advance(Index y, const Make& make) {
    DepthwiseRows rows{{}, chunk_};
    for (Index i = 0; i < window_.size; ++i) {
      const Index source = y * window_.stride - window_.pad_before + i;
      const bool present = source >= 0 && source < height_ && real_.size() > 0;
      float* slot = row(present ? source % window_.size : window_.size);
      if (present && source >= next_) {
        make(source, real_, slot + (real_.begin - left_) * chunk_);
        next_ = source + 1;
      }
      rows.row[i] = slot;
    }
    return rows;
  }

  // `advance` for rows that are simply copied from `channels` of `image`.
  DepthwiseRows advance(Index y, const Image& image, Range channels) {
    return advance(y, [&](Index source, Range columns, float* out) {
      for (Index x = columns.begin; x < columns.end; ++x, out += chunk_) {
        const float* pixel = image.at(source, x) + channels.begin;
        for (Index c = 0; c < channels.size(); c += 16) prefetch(pixel + c, 16 * image.channels);
        copy_padded(pixel, channels.size(), out);
      }
    });
  }

 private:
  float* row(Index slot) const { return storage_ + slot * columns_ * chunk_; }

  ConvWindow window_;
  Index height_, chunk_, left_, columns_;
  Range real_;  // The input columns that are not padding.
  Scratch storage_;
  Index next_ = 0;
};

}  // namespace hyperseg::HYPERSEG_ISA
