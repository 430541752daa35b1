// A weight mapper: a grouped 1x1 convolution of the signal, made for a few patches at a time.
//
//   signal  [patches][groups * fan_in]
//   kernel  [fan_in][columns]    group g owns an equal run of the columns
#pragma once

#include "../workers.h"
#include "product.h"

namespace hyperseg::HYPERSEG_ISA {

class Mapper {
 public:
  // Prepares the `used` columns of `kernel`.
  Mapper(const Workers& workers, const Images& signal, const float* kernel, Index fan_in,
         Index columns, Range used)
      : workers_(workers),
        signal_(signal),
        fan_in_(fan_in),
        used_(used),
        groups_(signal.channels / fan_in),
        per_group_(columns / groups_),
        storage_(groups_ * Packed::size(fan_in, per_group_)) {
    workers.run(groups_, [&](Index g) {
      if (const Range own = owned(g); own.size() > 0) {
        pack({kernel + own.begin, columns}, fan_in, own.size(), packed(g));
      }
    });
  }

  // Calls `use(patch, weights)` for every patch, with at least the first `count` used weights.
  template <typename Use>
  void for_each_patch(Index count, const Use& use) const {
    constexpr Index kTogether = 12;
    const Index patches = signal_.count * signal_.height * signal_.width,
                stride = padded(used_.size());
    workers_.run(ceil_div(patches, kTogether), [&](Index task) {
      const Index first = task * kTogether, together = std::min(kTogether, patches - first);
      const Scratch weights(together * stride);
      for (Index g = 0; g < groups_; ++g) {
        const Range own = owned(g);
        if (own.size() <= 0 || own.begin >= used_.begin + count) continue;
        multiply({signal_.data + first * signal_.channels + g * fan_in_, signal_.channels},
                 together, {packed(g), fan_in_, own.size()},
                 {weights + (own.begin - used_.begin), stride});
      }
      for (Index i = 0; i < together; ++i) use(first + i, weights + i * stride);
    });
  }

 private:
  Range owned(Index g) const {
    return {std::max(g * per_group_, used_.begin), std::min((g + 1) * per_group_, used_.end)};
  }
  float* packed(Index g) const { return storage_ + g * Packed::size(fan_in_, per_group_); }

  const Workers& workers_;
  Images signal_;
  Index fan_in_;
  Range used_;
  Index groups_, per_group_;
  Scratch storage_;
};

}  // namespace hyperseg::HYPERSEG_ISA
