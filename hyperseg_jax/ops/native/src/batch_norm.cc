// Batch norm with its activation, for training: y = activation((x - mean) * gain + bias).
//
//   x, y, dy, dx  [rows][channels]
//   affine        [3][channels]    mean, gain, bias
//   moments       [2][channels]    mean, biased variance
//   sums          [2][channels]    of g and of g * (x - mean), where g is the gradient before the activation
//   offsets       [2][channels]    a and b in dx = gain * (g - a - b * (x - mean))
//
// Each direction is a sum and then a map, so that the caller can pool the sums across devices.
#include "activation.h"
#include "runtime.h"

namespace hyperseg {

struct Table {
  Index rows, channels;
  explicit Table(const Floats& x) : rows(shape<2>(x)[0]), channels(shape<2>(x)[1]) {}
  bool valid() const { return positive(rows, channels); }
  // The cut depends on the shape alone, so sums are the same on any number of threads.
  Index parts() const { return std::clamp<Index>(std::min(rows / 64, rows * channels >> 14), 1, 64); }

  // Calls `visit(rows, channel, lanes)` for a few rows and one vector of channels at a time.
  template <typename Visit>
  ALWAYS_INLINE void for_each_block(Index index, const Visit& visit) const {
    const Range own = part(rows, parts(), index);
    const Index step = channels <= kLanes ? 64 : 8;
    for (Index r = own.begin; r < own.end; r += step) {
      for (Index c = 0; c < channels; c += kLanes) visit(Range{r, std::min(r + step, own.end)}, c, lanes(channels - c));
    }
  }

  // Adds up the two values that `term(channel, lanes)(offset)` gives for each element.
  template <typename Term>
  std::vector<double> sum(const Workers& workers, const Term& term) const {
    const Index chunk = padded(channels);
    const Scratch partial(parts() * 2 * chunk);
    workers.run(parts(), [&](Index index) {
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
  void map(const Workers& workers, float* out, const Value& value) const {
    workers.run(parts(), [&](Index index) {
      const Index stride = channels;
      for_each_block(index, [&](Range block, Index c, int n) INLINE_LAMBDA {
        const auto at = value(c, n);
        for (Index r = block.begin; r < block.end; ++r) store(out + r * stride + c, at(r * stride + c), n);
      });
    });
  }
};

struct TwoVecs {
  Vec first, second;
};

struct Affine {
  Vec mean, gain, bias;
  Affine(const float* p, Index channels, int n)
      : mean(load(p, n)), gain(load(p + channels, n)), bias(load(p + 2 * channels, n)) {}
};

ffi::Error batch_moments(ffi::ThreadPool pool, Floats x, Result moments) {
  const Table table(x);
  const Index channels = table.channels;
  REQUIRE(table.valid() && has_shape(*moments, 2, channels));

  // Measuring from a rough mean keeps the one-pass variance from cancelling.
  const float* data = x.typed_data();
  const Scratch origin(padded(channels));
  constexpr Index kProbes = 17;
  for (Index c = 0; c < channels; c += kLanes) {
    Vec sum{};
    for (Index i = 0; i < kProbes; ++i) sum += load(data + table.rows * i / kProbes * channels + c, lanes(channels - c));
    store(origin + c, sum / static_cast<float>(kProbes));
  }
  const auto sums = table.sum(Workers(pool), [&](Index c, int n) INLINE_LAMBDA {
    return [data, n, from = load(origin + c)](Index at) INLINE_LAMBDA {
      const Vec distance = load(data + at, n) - from;
      return TwoVecs{distance, distance * distance};
    };
  });
  for (Index c = 0; c < channels; ++c) {
    const double shift = sums[c] / table.rows, variance = sums[channels + c] / table.rows - shift * shift;
    moments->typed_data()[c] = origin[c] + shift;
    moments->typed_data()[channels + c] = variance < 0 ? 0 : variance;
  }
  return ffi::Error::Success();
}

ffi::Error batch_norm(ffi::ThreadPool pool, Floats x, Floats affine, Result y, int64_t activation) {
  const Table table(x);
  REQUIRE(table.valid() && has_shape(affine, 3, table.channels) && is_activation(activation));
  REQUIRE(has_shape(*y, table.rows, table.channels));

  with_activation(Activation{activation}, [&](auto activate) {
    table.map(Workers(pool), writable(y), [&](Index c, int n) INLINE_LAMBDA {
      const Affine a(affine.typed_data() + c, table.channels, n);
      return [a, n, activate, in = x.typed_data()](Index at) INLINE_LAMBDA {
        return activate((load(in + at, n) - a.mean) * a.gain + a.bias);
      };
    });
  });
  return ffi::Error::Success();
}

// For one vector of channels: a function from an offset to g and x - mean.
template <typename Activate>
ALWAYS_INLINE auto before_activation(const Floats& x, const Floats& dy, const Affine& a, int n, Activate activate) {
  return [a, n, activate, in = x.typed_data(), gradient = dy.typed_data()](Index at) INLINE_LAMBDA {
    const Vec centred = load(in + at, n) - a.mean;
    return TwoVecs{activate.backward(centred * a.gain + a.bias, load(gradient + at, n)), centred};
  };
}

ffi::Error batch_norm_sums(ffi::ThreadPool pool, Floats x, Floats dy, Floats affine, Result sums,
                           int64_t activation) {
  const Table table(x);
  REQUIRE(table.valid() && has_shape(affine, 3, table.channels) && is_activation(activation));
  REQUIRE(has_shape(dy, table.rows, table.channels) && has_shape(*sums, 2, table.channels));

  with_activation(Activation{activation}, [&](auto activate) {
    const auto total = table.sum(Workers(pool), [&](Index c, int n) INLINE_LAMBDA {
      const Affine a(affine.typed_data() + c, table.channels, n);
      return [inner = before_activation(x, dy, a, n, activate)](Index at) INLINE_LAMBDA {
        const auto [g, centred] = inner(at);
        return TwoVecs{g, g * centred};
      };
    });
    std::copy(total.begin(), total.end(), sums->typed_data());
  });
  return ffi::Error::Success();
}

// `dx` may be the same buffer as `dy`.
ffi::Error batch_norm_gradient(ffi::ThreadPool pool, Floats x, Floats dy, Floats affine,
                               Floats offsets, Result dx, int64_t activation) {
  const Table table(x);
  REQUIRE(table.valid() && has_shape(affine, 3, table.channels) && is_activation(activation));
  REQUIRE(has_shape(dy, table.rows, table.channels) && has_shape(offsets, 2, table.channels));
  REQUIRE(has_shape(*dx, table.rows, table.channels));

  with_activation(Activation{activation}, [&](auto activate) {
    table.map(Workers(pool), writable(dx), [&](Index c, int n) INLINE_LAMBDA {
      const Affine a(affine.typed_data() + c, table.channels, n);
      const Vec constant = load(offsets.typed_data() + c, n);
      const Vec slope = load(offsets.typed_data() + table.channels + c, n);
      return [=, inner = before_activation(x, dy, a, n, activate)](Index at) INLINE_LAMBDA {
        const auto [g, centred] = inner(at);
        return a.gain * (g - constant - slope * centred);
      };
    });
  });
  return ffi::Error::Success();
}

EXPORT_KERNEL(batch_moments, .Arg<Floats>().Ret<Floats>());
EXPORT_KERNEL(batch_norm, .Arg<Floats>().Arg<Floats>().Ret<Floats>().Attr<int64_t>("activation"));
EXPORT_KERNEL(batch_norm_sums, .Arg<Floats>().Arg<Floats>().Arg<Floats>().Ret<Floats>()
                               .Attr<int64_t>("activation"));
EXPORT_KERNEL(batch_norm_gradient, .Arg<Floats>().Arg<Floats>().Arg<Floats>().Arg<Floats>().Ret<Floats>()
                                   .Attr<int64_t>("activation"));

}  // namespace hyperseg
