// Batch norm with its activation, for training: y = activation(z * scale + bias), where
// z = (x - mean) / sqrt(variance + eps).
//
//   x, y, dy, dx  [rows][channels]
//   the rest      [channels]
//
// Each direction is a sum and then a map, so that the caller can pool the sums across devices.
#include <cmath>

#include "kernels/float32/activation.h"
#include "table.h"

namespace hyperseg::binding {

// The arguments that every kernel after `batch_moments` starts with.
struct Norm {
  Floats x, mean, variance, scale, bias;
  float eps;
  int64_t activation;

  bool fits(const Table& table) const {
    const Index c = table.channels;
    return table.valid() && has_shape(mean, c) && has_shape(variance, c) && has_shape(scale, c) &&
           has_shape(bias, c) && is_activation(activation);
  }
};

// A norm's values for one vector of channels.
class Lanes {
 public:
  Lanes(const Norm& norm, const float* inverse_std, Index c, int n)
      : scale(load(norm.scale.typed_data() + c, n)),
        inverse_std(load(inverse_std + c, n)),
        mean_(load(norm.mean.typed_data() + c, n)),
        bias_(load(norm.bias.typed_data() + c, n)),
        x_(norm.x.typed_data()),
        n_(n) {}
  ALWAYS_INLINE Vec z(Index at) const { return (stream(x_ + at, n_) - mean_) * inverse_std; }
  ALWAYS_INLINE Vec before_activation(Vec z) const { return z * scale + bias_; }
  const Vec scale, inverse_std;

 private:
  const Vec mean_, bias_;
  const float* x_;
  int n_;
};

inline std::vector<float> inverse_std(const Norm& norm) {
  std::vector<float> values(norm.variance.element_count());
  for (size_t c = 0; c < values.size(); ++c)
    values[c] = 1 / std::sqrt(norm.variance.typed_data()[c] + norm.eps);
  return values;
}

// The variance is the biased one.
ffi::Error batch_moments(ffi::ThreadPool pool, Floats x, Result mean, Result variance) {
  const Table table(x);
  const Index channels = table.channels;
  REQUIRE(table.valid() && has_shape(*mean, channels) && has_shape(*variance, channels));

  // Measuring from a rough mean keeps the one-pass variance from cancelling.
  const float* data = x.typed_data();
  const Scratch origin(padded(channels));
  constexpr Index kProbes = 17;
  for (Index c = 0; c < channels; c += kLanes) {
    Vec sum{};
    for (Index i = 0; i < kProbes; ++i)
      sum += load(data + table.rows * i / kProbes * channels + c, lanes(channels - c));
    store(origin + c, sum / static_cast<float>(kProbes));
  }
  const auto sums = table.sum(XlaWorkers(pool), [&](Index c, int n) INLINE_LAMBDA {
    return [data, n, from = load(origin + c)](Index at) INLINE_LAMBDA {
      const Vec distance = stream(data + at, n) - from;
      return TwoVecs{distance, distance * distance};
    };
  });
  for (Index c = 0; c < channels; ++c) {
    const double shift = sums[c] / table.rows,
                 spread = sums[channels + c] / table.rows - shift * shift;
    mean->typed_data()[c] = origin[c] + shift;
    variance->typed_data()[c] = spread < 0 ? 0 : spread;
  }
  return ffi::Error::Success();
}

ffi::Error batch_norm(ffi::ThreadPool pool, Floats x, Floats mean, Floats variance, Floats scale,
                      Floats bias, float eps, int64_t activation, Result y) {
  const Norm norm{x, mean, variance, scale, bias, eps, activation};
  const Table table(x);
  REQUIRE(norm.fits(table) && has_shape(*y, table.rows, table.channels));

  const auto inverse = inverse_std(norm);
  with_activation(Activation{activation}, [&](auto activate) {
    table.map(XlaWorkers(pool), writable(y), [&](Index c, int n) INLINE_LAMBDA {
      return [activate, own = Lanes(norm, inverse.data(), c, n)](Index at)
                 INLINE_LAMBDA { return activate(own.before_activation(own.z(at))); };
    });
  });
  return ffi::Error::Success();
}

ffi::Error batch_norm_sums(ffi::ThreadPool pool, Floats x, Floats mean, Floats variance,
                           Floats scale, Floats bias, float eps, int64_t activation, Floats dy,
                           Result dscale, Result dbias) {
  const Norm norm{x, mean, variance, scale, bias, eps, activation};
  const Table table(x);
  REQUIRE(norm.fits(table) && has_shape(dy, table.rows, table.channels));
  REQUIRE(has_shape(*dscale, table.channels) && has_shape(*dbias, table.channels));

  const auto inverse = inverse_std(norm);
  with_activation(Activation{activation}, [&](auto activate) {
    const auto sums = table.sum(XlaWorkers(pool), [&](Index c, int n) INLINE_LAMBDA {
      return [activate, n, in = dy.typed_data(), own = Lanes(norm, inverse.data(), c, n)](Index at)
                 INLINE_LAMBDA {
                   const Vec z = own.z(at),
                             g = activate.backward(own.before_activation(z), stream(in + at, n));
                   return TwoVecs{g * z, g};
                 };
    });
    std::copy_n(sums.begin(), table.channels, dscale->typed_data());
    std::copy_n(sums.begin() + table.channels, table.channels, dbias->typed_data());
  });
  return ffi::Error::Success();
}

// `dscale` and `dbias` are the means over the devices. `dx` may be the same buffer as `dy`.
ffi::Error batch_norm_gradient(ffi::ThreadPool pool, Floats x, Floats mean, Floats variance,
                               Floats scale, Floats bias, float eps, int64_t activation, Floats dy,
                               Floats dscale, Floats dbias, Result dx) {
  const Norm norm{x, mean, variance, scale, bias, eps, activation};
  const Table table(x);
  REQUIRE(norm.fits(table) && has_shape(dy, table.rows, table.channels));
  REQUIRE(has_shape(dscale, table.channels) && has_shape(dbias, table.channels));
  REQUIRE(has_shape(*dx, table.rows, table.channels));

  const auto inverse = inverse_std(norm);
  const float share = 1.0f / table.rows;
  with_activation(Activation{activation}, [&](auto activate) {
    table.map(XlaWorkers(pool), writable(dx), [&](Index c, int n) INLINE_LAMBDA {
      const Vec slope = load(dscale.typed_data() + c, n) * share,
                constant = load(dbias.typed_data() + c, n) * share;
      return [=, in = dy.typed_data(), own = Lanes(norm, inverse.data(), c, n)](Index at)
                 INLINE_LAMBDA {
                   const Vec z = own.z(at),
                             g = activate.backward(own.before_activation(z), stream(in + at, n));
                   return own.scale * own.inverse_std * (g - constant - slope * z);
                 };
    });
  });
  return ffi::Error::Success();
}

EXPORT_KERNEL(batch_moments);
EXPORT_KERNEL(batch_norm, "eps", "activation");
EXPORT_KERNEL(batch_norm_sums, "eps", "activation");
EXPORT_KERNEL(batch_norm_gradient, "eps", "activation");

}  // namespace hyperseg::binding
