// The product of quads of bytes with a layer's weights. A tile of sums stays in registers from its
// bias to its bytes.
#pragma once

#include "../workers.h"
#include "bytes.h"

namespace hyperseg::HYPERSEG_ISA {

constexpr int kTileQuads = kLanes == 16 ? 2 : 1;
#if defined(__aarch64__)
constexpr int kTileVectors = 4;
#else
constexpr int kTileVectors = kLanes == 16 ? 3 : 2;
#endif
// Whether paired weights are any faster.
constexpr bool kPairsMatter = kLanes == 8;

struct Quads {
  const uint8_t* data;
  Index stride, count;
};

// A product's sinks take the sums of quad q, for the vector of channels from c on.

// Writes tiles, from channel 0 on. With `gains`, it first adds a multiple of the same place in `x`.
struct ToTiles {
  uint8_t* data;
  Index stride;
  const uint8_t* x = nullptr;
  const int32_t* gains = nullptr;

  template <typename Requantise>
  ALWAYS_INLINE void operator()(Index q, Index c, IntVec (&sums)[4],
                                const Requantise& finish) const {
    if (gains) {
      const Bytes pixels = swap_axes(load_ints(x + q * stride + 4 * c));
      UNROLL for (int p = 0; p < 4; ++p) sums[p] += byte_of(pixels, p) * load_ints(gains + c);
    }
    store_ints(data + q * stride + 4 * c, finish(sums));
  }
};

// Writes what a filter reads: [vectors][quads], with a quad of one channel in each lane.
struct ToFilter {
  uint8_t* data;
  Index first, stride;  // The first channel, and the bytes from one vector of them to the next.

  template <typename Requantise>
  ALWAYS_INLINE void operator()(Index q, Index c, IntVec (&sums)[4],
                                const Requantise& finish) const {
    store_ints(data + (c - first) * (stride / kLanes) + q * kVectorBytes, swap_axes(finish(sums)));
  }
};

// Writes [pixels][channels] floats.
struct ToFloats {
  float* data;
  Index channels;
  const float* scale;

  template <typename Requantise>
  ALWAYS_INLINE void operator()(Index q, Index c, IntVec (&sums)[4], const Requantise&) const {
    UNROLL for (int p = 0; p < 4; ++p) {
      store(data + (4 * q + p) * channels + c, to_floats(sums[p]) * load(scale + c),
            lanes(channels - c));
    }
  }
};

// Where the weights of the vector of outputs from c on start, with `steps` for each output.
ALWAYS_INLINE Index weights_at(Index c, Index steps) {
  return (c & -kBlock) * 4 * steps + (c & (kBlock - 1)) * 4;
}

template <int kQuads, int kVectors, bool kPaired, bool kSilu, typename Sink>
NEVER_INLINE void product_tiles(const Quads x, Range quads, const ByteLayer& layer, Index c,
                                const Sink sink) {
  const Finish finish = layer.finish;
  const Index steps = layer.steps;
  const int8_t* weights[kVectors];
  UNROLL for (int v = 0; v < kVectors; ++v) weights[v] =
      layer.weights + weights_at(c + v * kLanes, steps);
  for (Index q = quads.begin; q < quads.end; q += kQuads) {
    IntVec sums[kVectors][kQuads][4];
    UNROLL for (int v = 0; v < kVectors; ++v) {
      UNROLL for (int r = 0; r < 4 * kQuads; ++r) sums[v][r / 4][r % 4] =
          load_ints(finish.bias + c + v * kLanes);
    }
    const uint8_t* in = x.data + q * x.stride;
    Index k = 0;
    do {
      Bytes w[kVectors];
      UNROLL for (int v = 0; v < kVectors; ++v) w[v] = load_ints(weights[v] + 4 * k);
      UNROLL for (int r = 0; r < 4 * kQuads; ++r) {
        const Bytes pixel = operand(spread(in + r / 4 * x.stride + k + r % 4 * 4));
        UNROLL for (int v = 0; v < kVectors; ++v) sums[v][r / 4][r % 4] =
            dot<kPaired>(sums[v][r / 4][r % 4], pixel, w[v]);
      }
    } while ((k += 16) < 16 * steps);
    UNROLL for (int v = 0; v < kVectors; ++v) {
      const Requantiser<kSilu> requantise(finish, c + v * kLanes);
      UNROLL for (int i = 0; i < kQuads; ++i) sink(q + i, c + v * kLanes, sums[v][i], requantise);
    }
  }
}

template <bool kPaired, bool kSilu, int kVectors = kTileVectors, typename Sink>
ALWAYS_INLINE void product_of_width(Index vectors, const Quads& x, const ByteLayer& layer, Index c,
                                    const Sink& sink) {
  if constexpr (kVectors > 1) {
    if (vectors < kVectors)
      return product_of_width<kPaired, kSilu, kVectors - 1>(vectors, x, layer, c, sink);
  }
  const Index whole = x.count / kTileQuads * kTileQuads;
  product_tiles<kTileQuads, kVectors, kPaired, kSilu>(x, {0, whole}, layer, c, sink);
  if (whole < x.count)
    product_tiles<1, kVectors, kPaired, kSilu>(x, {whole, x.count}, layer, c, sink);
}

// Computes the outputs `channels`, which start at a whole vector.
template <typename Sink>
void multiply(const Quads& x, const ByteLayer& layer, Range channels, const Sink& sink) {
  constexpr bool kMayActivate = !std::is_same_v<Sink, ToFloats>;
  const bool paired = kPairsMatter && layer.paired;
  for (Index c = channels.begin; c < channels.end;) {
    const Index left = ceil_div(channels.end - c, kLanes);
    const Index vectors = ceil_div(left, ceil_div(left, kTileVectors));
    if (layer.finish.gain) {
      paired ? product_of_width<kPairsMatter, kMayActivate>(vectors, x, layer, c, sink)
             : product_of_width<false, kMayActivate>(vectors, x, layer, c, sink);
    } else {
      paired ? product_of_width<kPairsMatter, false>(vectors, x, layer, c, sink)
             : product_of_width<false, false>(vectors, x, layer, c, sink);
    }
    c += vectors * kLanes;
  }
}

// Shares a product among threads. `use(quads, channels)` gets as many quads as stay in the cache.
template <typename Use>
void share_product(const Workers& workers, Index quads, const ByteLayer& layer, const Use& use) {
  constexpr Index kChunk = 48, kWeightBytes = 512 << 10;
  const Index chunks = ceil_div(layer.outputs, kChunk);
  Index columns = std::min(chunks, ceil_div(4 * layer.steps * layer.outputs, kWeightBytes));
  const Index rows = workers.parts(columns, quads / 16);
  if (rows * columns < workers.threads()) columns = std::max(columns, workers.parts(rows, chunks));
  const Index block = round_up(std::max<Index>(16, 1024 / layer.steps), 2);
  workers.run(rows * columns, [&](Index task) {
    const Range own = part(quads, rows, task % rows, 2);
    for (Index q = own.begin; q < own.end; q += block)
      use(Range{q, std::min(q + block, own.end)},
          part(layer.outputs, columns, task / rows, kChunk));
  });
}

}  // namespace hyperseg::HYPERSEG_ISA
