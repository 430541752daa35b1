#include "smoother.h"

namespace hyperseg {

void Smoother::reset() {
  for (History& history : last_) history.known = false;
}

void Smoother::next_frame(Size bitmap, Size window, const ResizePad& resize) {
  if (bitmap != bitmap_ || window != window_ || resize.content != content_ ||
      resize.canvas != canvas_) {
    last_.clear();
  }
  bitmap_ = bitmap, window_ = window, content_ = resize.content, canvas_ = resize.canvas;
  number_ = 0;
}

void Smoother::look(const Float32Kernels& kernels, const Executor& executor, const uint8_t* input,
                    Index output_stride) {
  size_ = {ceil_div(content_.height, output_stride), ceil_div(content_.width, output_stride)};
  kernels.grey_levels(executor, input, canvas_.width, output_stride, size_,
                      next_.grey.ensure<float>(size_.pixels()));
}

ImageBatch Smoother::smooth(const Float32Kernels& kernels, const Executor& executor,
                            ImageBatch logits) {
  if (number_ == last_.size()) last_.emplace_back();
  History& last = last_[number_++];
  // The first frame reserves all that later ones need.
  const Index count = logits.size().pixels() * logits.channels, pixels = size_.pixels();
  const Smoothing job{logits,
                      size_,
                      next_.grey.ensure<float>(pixels),
                      last.logits.ensure<float>(count),
                      last.grey.ensure<float>(pixels),
                      last.weights.ensure<float>(pixels),
                      next_.logits.ensure<float>(count),
                      next_.weights.ensure<float>(pixels)};
  float* workspace = workspace_.ensure<float>(job.workspace());
  if (last.known) {
    kernels.smooth_logits(executor, job, workspace);
  } else {
    std::copy_n(logits.data, count, job.smoothed);
    std::fill_n(job.weights, pixels, 0.0f);
  }
  std::swap(last, next_);
  last.known = true;
  logits.data = job.smoothed;
  return logits;
}

}  // namespace hyperseg
