// Per-channel reductions and elementwise maps over a [rows][channels] buffer, with a vector of
// channels in each register.
#pragma once

#include "binding.h"

namespace hyperseg::binding {

struct TwoVecs {
  Vec first, second;
};

// A load from a buffer that is being read from end to end, in an order the CPU cannot foresee.
ALWAYS_INLINE Vec load_prefetching(const float* p, int n) {
  prefetch(p, 2048);
  return load(p, n);
}

struct ChannelMatrix {
  Index rows, channels;
  explicit ChannelMatrix(const Floats& x) : rows(shape<2>(x)[0]), channels(shape<2>(x)[1]) {}
  bool valid() const { return positive(rows, channels); }
  // The cut depends on the shape alone, so sums are the same on any number of threads.
  Index parts() const {
    return std::clamp<Index>(std::min(rows / 64, rows * channels >> 14), 1, 64);
  }

  // Calls `visit(rows, channel, lanes)` for a few rows and one vector of channels at a time.
  template <typename Visit>
  ALWAYS_INLINE void for_each_block(Index index, const Visit& visit) const {
    const Range own = partition(rows, parts(), index);
    const Index step = std::clamp<Index>(1024 / channels, 2, 64);
    for (Index r = own.begin; r < own.end; r += step) {
      for (Index c = 0; c < channels; c += kLanes)
        visit(Range{r, std::min(r + step, own.end)}, c, active_lanes(channels - c));
    }
  }

  // Adds up the two values that `term(channel, lanes)(offset)` gives for each element.
  template <typename Term>
  std::vector<double> sum(const Executor& executor, const Term& term) const {
    const Index chunk = padded(channels);
    const Scratch partial(parts() * 2 * chunk);
    executor.parallel_for(parts(), [&](Index index) {
      float* own = partial + index * 2 * chunk;
      std::fill_n(own, 2 * chunk, 0.0f);
      for_each_block(index, [&](Range block, Index c, int n) INLINE_LAMBDA {
        const auto at = term(c, n);
        Vec first{}, second{};
        for (Index r = block.begin; r < block.end; ++r) {
          const auto [a, b] = at(r * channels + c);
          first += a, second += b;
        }
        store(own + c, load(own + c) + first);
        store(own + chunk + c, load(own + chunk + c) + second);
      });
    });
    std::vector<double> total(2 * channels);
    for (Index i = 0; i < 2 * parts(); ++i) {
      for (Index c = 0; c < channels; ++c) total[i % 2 * channels + c] += partial[i * chunk + c];
    }
    return total;
  }

  // Stores `value(channel, lanes)(offset)` for each element.
  template <typename Value>
  void map(const Executor& executor, float* out, const Value& value) const {
    executor.parallel_for(parts(), [&](Index index) {
      const Index stride = channels;
      for_each_block(index, [&](Range block, Index c, int n) INLINE_LAMBDA {
        const auto at = value(c, n);
        for (Index r = block.begin; r < block.end; ++r)
          store(out + r * stride + c, at(r * stride + c), n);
      });
    });
  }
};

}  // namespace hyperseg::binding
