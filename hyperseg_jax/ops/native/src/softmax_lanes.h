// The softmax of up to kLanes pixels, one in each lane.
#pragma once

#include "binding.h"

namespace hyperseg::binding {

class SoftmaxLanes {
 public:
  explicit SoftmaxLanes(Index classes) : classes_(classes), planes_(classes * kLanes) {}

  // Makes `prob(c)` exp(logit - max_logit), whose sum over the classes is `total`.
  void exponentiate(const float* logits, int count) {
    transpose(logits, classes_, count, classes_, planes_, kLanes);
    max_logit = prob(0), total = Vec{};
    for (Index c = 1; c < classes_; ++c) max_logit = clamp_min(max_logit, prob(c));
    for (Index c = 0; c < classes_; ++c) {
      set(c, exp(prob(c) - max_logit));
      total += prob(c);
    }
  }

  // Makes `prob(c)` the probability, or 0 in a lane without a label.
  void read(const float* logits, const int32_t* labels, int count) {
    for (int i = 0; i < kLanes; ++i) labels_[i] = i < count ? labels[i] : -1;
    exponentiate(logits, count);
    const IntVec labelled = (labels_ >= 0) & (labels_ < static_cast<int32_t>(classes_));
    const Vec scale = labelled ? reciprocal(total) : Vec{};
    for (Index c = 0; c < classes_; ++c) set(c, prob(c) * scale);
  }
  Vec prob(Index c) const { return load(planes_ + c * kLanes); }
  Vec one_hot(Index c) const { return labels_ == static_cast<int32_t>(c) ? splat(1) : Vec{}; }
  void set(Index c, Vec value) { store(planes_ + c * kLanes, value); }
  const float* planes() const { return planes_; }

  Vec max_logit{}, total{};

 private:
  const Index classes_;
  const Scratch planes_;
  IntVec labels_{};
};

}  // namespace hyperseg::binding
