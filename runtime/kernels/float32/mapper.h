// A weight mapper: a grouped 1x1 convolution of the signal, made for a few patches at a time.
//
//   signal  [patches][groups * fan_in]
//   kernel  [fan_in][columns]    group g owns an equal run of the columns
#pragma once

#include "../executor.h"
#include "gemm.h"

namespace hyperseg::HYPERSEG_ISA {

class Mapper {
 public:
  // Packs the `used` columns of `kernel`.
  Mapper(const Executor& executor, const ImageBatch& signal, const float* kernel, Index fan_in,
         Index columns, Range used)
      : executor_(executor),
        signal_(signal),
        fan_in_(fan_in),
        used_(used),
        groups_(signal.channels / fan_in),
        per_group_(columns / groups_),
        storage_(groups_ * PackedWeights::size(fan_in, per_group_)) {
    executor.parallel_for(groups_, [&](Index g) {
      if (const Range own = owned(g); own.size() > 0) {
        pack_weights({kernel + own.begin, columns}, fan_in, own.size(), packed(g));
      }
    });
  }

  // Calls `use(patch, weights)` for every patch, with at least the first `count` used weights.
  template <typename Use>
  void for_each_patch(Index count, const Use& use) const {
    constexpr Index kPatchesPerTask = 12;
    const Index patches = signal_.count * signal_.height * signal_.width,
                stride = padded(used_.size());
    executor_.parallel_for(ceil_div(patches, kPatchesPerTask), [&](Index task) {
      const Index first = task * kPatchesPerTask,
                  batch = std::min(kPatchesPerTask, patches - first);
      const Scratch weights(batch * stride);
      for (Index g = 0; g < groups_; ++g) {
        const Range own = owned(g);
        if (own.size() <= 0 || own.begin >= used_.begin + count) continue;
        gemm({signal_.data + first * signal_.channels + g * fan_in_, signal_.channels}, batch,
             {packed(g), fan_in_, own.size()}, {weights + (own.begin - used_.begin), stride});
      }
      for (Index i = 0; i < batch; ++i) use(first + i, weights + i * stride);
    });
  }

 private:
  Range owned(Index g) const {
    return {std::max(g * per_group_, used_.begin), std::min((g + 1) * per_group_, used_.end)};
  }
  float* packed(Index g) const { return storage_ + g * PackedWeights::size(fan_in_, per_group_); }

  const Executor& executor_;
  ImageBatch signal_;
  Index fan_in_;
  Range used_;
  Index groups_, per_group_;
  Scratch storage_;
};

}  // namespace hyperseg::HYPERSEG_ISA
