// Views of NHWC buffers.
#pragma once

#include "runtime.h"

namespace hyperseg {

struct Image {
  const float* data;
  Index height, width, channels;
  const float* at(Index y, Index x) const { return data + (y * width + x) * channels; }
};

struct Images : Image {
  Index count;
  explicit Images(const Floats& buffer) {
    const auto sizes = shape<4>(buffer);
    data = buffer.typed_data();
    count = sizes[0], height = sizes[1], width = sizes[2], channels = sizes[3];
  }
  bool valid() const { return positive(count, height, width, channels); }
  Image operator[](Index i) const { return {at(i * height, 0), height, width, channels}; }
};

// A square filter: output pixel i reads `size` inputs from `i * stride - before` on.
struct Window {
  Index size, stride, before;
};

}  // namespace hyperseg
