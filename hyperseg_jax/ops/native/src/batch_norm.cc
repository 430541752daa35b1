// Batch norm with its activation, for training: y = activation(z * scale + bias), where
// z = (x - mean) / sqrt(variance + eps).
//
//   x, y, dy, dx  [rows][channels]
//   the rest      [channels]
//
// Each direction is a reduction and then a map, so that the caller can all-reduce the sums across
// devices.
#include <cmath>

#include "channel_matrix.h"
#include "kernels/float32/activation.h"

namespace hyperseg::binding {

// The arguments that every kernel after `batch_moments` starts with.
struct NormArgs {
  Floats x, mean, variance, scale, bias;
  float eps;
  int64_t activation;

  bool fits(const ChannelMatrix& matrix) const {
    const Index c = matrix.channels;
    return matrix.valid() && has_shape(mean, c) && has_shape(variance, c) && has_shape(scale, c) &&
           has_shape(bias, c) && is_activation(activation);
  }
};

// A norm's values for one vector of channels.
class NormLanes {
 public:
  NormLanes(const NormArgs& norm, const float* inverse_std, Index c, int n)
      : scale(load(norm.scale.typed_data() + c, n)),
        inverse_std(load(inverse_std + c, n)),
        mean_(load(norm.mean.typed_data() + c, n)),
        bias_(load(norm.bias.typed_data() + c, n)),
        x_(norm.x.typed_data()),
        n_(n) {}
  ALWAYS_INLINE Vec z(Index at) const {
    return (load_prefetching(x_ + at, n_) - mean_) * inverse_std;
  }
  ALWAYS_INLINE Vec before_activation(Vec z) const { return z * scale + bias_; }
  const Vec scale, inverse_std;

 private:
  const Vec mean_, bias_;
  const float* x_;
  int n_;
};

inline std::vector<float> inverse_std(const NormArgs& norm) {
  std::vector<float> values(norm.variance.element_count());
  for (size_t c = 0; c < values.size(); ++c)
    values[c] = 1 / std::sqrt(norm.variance.typed_data()[c] + norm.eps);
  return values;
}

// The variance is the biased one.
ffi::Error batch_moments(ffi::ThreadPool pool, Floats x, Result mean, Result variance) {
  const ChannelMatrix matrix(x);
  const Index channels = matrix.channels;
  REQUIRE(matrix.valid() && has_shape(*mean, channels) && has_shape(*variance, channels));

  // Measuring from a rough mean keeps the one-pass variance from cancelling.
  const float* data = x.typed_data();
  const Scratch origin(padded(channels));
  constexpr Index kProbes = 17;
  for (Index c = 0; c < channels; c += kLanes) {
    Vec sum{};
    for (Index i = 0; i < kProbes; ++i)
      sum += load(data + matrix.rows * i / kProbes * channels + c, active_lanes(channels - c));
    store(origin + c, sum / static_cast<float>(kProbes));
  }
  const auto sums = matrix.sum(XlaExecutor(pool), [&](Index c, int n) INLINE_LAMBDA {
    return [data, n, from = load(origin + c)](Index at) INLINE_LAMBDA {
      const Vec distance = load_prefetching(data + at, n) - from;
      return TwoVecs{distance, distance * distance};
    };
  });
  for (Index c = 0; c < channels; ++c) {
    const double shift = sums[c] / matrix.rows,
                 centred = sums[channels + c] / matrix.rows - shift * shift;
    mean->typed_data()[c] = origin[c] + shift;
    variance->typed_data()[c] = centred < 0 ? 0 : centred;
  }
  return ffi::Error::Success();
}

ffi::Error batch_norm(ffi::ThreadPool pool, Floats x, Floats mean, Floats variance, Floats scale,
                      Floats bias, float eps, int64_t activation, Result y) {
  const NormArgs norm{x, mean, variance, scale, bias, eps, activation};
  const ChannelMatrix matrix(x);
  REQUIRE(norm.fits(matrix) && has_shape(*y, matrix.rows, matrix.channels));

  const auto inverse = inverse_std(norm);
  dispatch_activation(Activation{activation}, [&](auto activate) {
    matrix.map(XlaExecutor(pool), writable(y), [&](Index c, int n) INLINE_LAMBDA {
      return [activate, own = NormLanes(norm, inverse.data(), c, n)](Index at)
                 INLINE_LAMBDA { return activate(own.before_activation(own.z(at))); };
    });
  });
  return ffi::Error::Success();
}

ffi::Error batch_norm_sums(ffi::ThreadPool pool, Floats x, Floats mean, Floats variance,
                           Floats scale, Floats bias, float eps, int64_t activation, Floats dy,
                           Result dscale, Result dbias) {
  const NormArgs norm{x, mean, variance, scale, bias, eps, activation};
  const ChannelMatrix matrix(x);
  REQUIRE(norm.fits(matrix) && has_shape(dy, matrix.rows, matrix.channels));
  REQUIRE(has_shape(*dscale, matrix.channels) && has_shape(*dbias, matrix.channels));

  const auto inverse = inverse_std(norm);
  dispatch_activation(Activation{activation}, [&](auto activate) {
    const auto sums = matrix.sum(XlaExecutor(pool), [&](Index c, int n) INLINE_LAMBDA {
      return [activate, n, in = dy.typed_data(),
              own = NormLanes(norm, inverse.data(), c, n)](Index at) INLINE_LAMBDA {
        const Vec z = own.z(at),
                  g = activate.backward(own.before_activation(z), load_prefetching(in + at, n));
        return TwoVecs{g * z, g};
      };
    });
    std::copy_n(sums.begin(), matrix.channels, dscale->typed_data());
    std::copy_n(sums.begin() + matrix.channels, matrix.channels, dbias->typed_data());
  });
  return ffi::Error::Success();
}

// `dscale` and `dbias` are the means over the devices. `dx` may be the same buffer as `dy`.
ffi::Error batch_norm_gradient(ffi::ThreadPool pool, Floats x, Floats mean, Floats variance,
                               Floats scale, Floats bias, float eps, int64_t activation, Floats dy,
                               Floats dscale, Floats dbias, Result dx) {
  const NormArgs norm{x, mean, variance, scale, bias, eps, activation};
  const ChannelMatrix matrix(x);
  REQUIRE(norm.fits(matrix) && has_shape(dy, matrix.rows, matrix.channels));
  REQUIRE(has_shape(dscale, matrix.channels) && has_shape(dbias, matrix.channels));
  REQUIRE(has_shape(*dx, matrix.rows, matrix.channels));

  const auto inverse = inverse_std(norm);
  const float inverse_rows = 1.0f / matrix.rows;
  dispatch_activation(Activation{activation}, [&](auto activate) {
    matrix.map(XlaExecutor(pool), writable(dx), [&](Index c, int n) INLINE_LAMBDA {
      const Vec slope = load(dscale.typed_data() + c, n) * inverse_rows,
                constant = load(dbias.typed_data() + c, n) * inverse_rows;
      return [=, in = dy.typed_data(),
              own = NormLanes(norm, inverse.data(), c, n)](Index at) INLINE_LAMBDA {
        const Vec z = own.z(at),
                  g = activate.backward(own.before_activation(z), load_prefetching(in + at, n));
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
