// What smoothing over time remembers of a video, as in hyperseg_jax/inference/smoothing.py.
#pragma once

#include <vector>

#include "kernels/float32/dispatch_table.h"
#include "kernels/scratch.h"

namespace hyperseg {

// For each frame call `next_frame`, and for each of its windows, in order, `look` and `smooth`.
class Smoother {
 public:
  void reset();
  // Frames that differ in any of these have nothing to do with one another.
  void next_frame(Size bitmap, Size window, const ResizePad& resize);
  // Takes what it needs of the network's input, which the network overwrites.
  void look(const Float32Kernels& kernels, const Executor& executor, const uint8_t* input,
            Index output_stride);
  // The result lasts until the next call. If it throws, the window's history stays as it was.
  ImageBatch smooth(const Float32Kernels& kernels, const Executor& executor, ImageBatch logits);

 private:
  struct History {
    AlignedBuffer logits, grey, weights;
    bool known = false;
  };

  Size bitmap_{0, 0}, window_{0, 0}, content_{0, 0}, canvas_{0, 0}, size_{0, 0};
  std::vector<History> last_;  // One for each window.
  size_t number_ = 0;          // Of the next window.
  History next_;
  AlignedBuffer workspace_;
};

}  // namespace hyperseg
