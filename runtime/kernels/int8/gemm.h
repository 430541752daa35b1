// Quantised GEMM: quads of uint8 activations times packed int8 weights. The micro-kernel keeps a
// tile of int32 accumulators in registers from the bias to the requantisation.
#pragma once

#include "../executor.h"
#include "simd_int8.h"

#if defined(HYPERSEG_SHORT_PRODUCTS)
#include "gemm_passes.h"
#elif defined(HYPERSEG_WIDENED_OPERANDS)
#include "gemm_widened.h"
#endif

namespace hyperseg::HYPERSEG_ISA {

// A GEMM's epilogue takes the accumulators of the quads from q on, for the vector of channels from
// c on.

// Writes an `Int8Image`, from channel 0 on. With `gains`, it first adds a multiple of the same
// place in `x`.
struct ImageEpilogue {
  uint8_t* data;
  Index stride;
  const uint8_t* x = nullptr;
  const int32_t* gains = nullptr;

  template <int kQuads, typename Requantise>
  ALWAYS_INLINE void operator()(Index q, Index c, IntVec (&sums)[kQuads][4],
                                const Requantise& requantise) const {
    if (gains) {
      UNROLL for (int i = 0; i < kQuads; ++i) {
        const ByteVec pixels = transpose_4x4(load_ints(x + (q + i) * stride + 4 * c));
        UNROLL for (int p = 0; p < 4; ++p) sums[i][p] += byte_of(pixels, p) * load_ints(gains + c);
      }
    }
    requantise(sums, [&](int i, ByteVec y)
                         INLINE_LAMBDA { store_ints(data + (q + i) * stride + 4 * c, y); });
  }
};

// Writes a depthwise convolution's input: [vectors][quads].
struct DepthwiseEpilogue {
  uint8_t* data;
  Index first, stride;  // The first channel, and the bytes from one vector of them to the next.

  template <int kQuads, typename Requantise>
  ALWAYS_INLINE void operator()(Index q, Index c, IntVec (&sums)[kQuads][4],
                                const Requantise& requantise) const {
    uint8_t* to = data + (c - first) * (stride / kLanes) + q * kVectorBytes;
    requantise(sums, [&](int i, ByteVec y)
                         INLINE_LAMBDA { store_ints(to + i * kVectorBytes, for_depthwise(y)); });
  }
};

// Writes [pixels][channels] floats, where the channels are whole vectors.
struct FloatEpilogue {
  float* data;
  Index channels;
  const float* scale;

  template <int kQuads, typename Requantise>
  ALWAYS_INLINE void operator()(Index q, Index c, IntVec (&sums)[kQuads][4],
                                const Requantise&) const {
    const Vec factor = load(scale + c);
    UNROLL for (int p = 0; p < 4 * kQuads; ++p)
        store(data + (4 * q + p) * channels + c, to_floats(sums[p / 4][p % 4]) * factor);
  }
};

#if defined(HYPERSEG_SHORT_PRODUCTS)

// Gives the epilogue one vector of channels from the sums that `PanelSums` has left in memory.
template <bool kSilu, typename Epilogue>
NEVER_INLINE void finish_sums(const IntVec* sums, Index stride, Range quads,
                              const RequantParams& requant, Index c, const Epilogue epilogue) {
  const Requantiser<kSilu> requantise(requant, c);
  const auto finish = [&](Index q, auto& tile) INLINE_LAMBDA {
    UNROLL for (size_t i = 0; i < sizeof tile / sizeof *tile; ++i, sums += stride) {
      UNROLL for (int p = 0; p < 4; ++p) tile[i][p] = sums[p];
    }
    epilogue(q, c, tile, requantise);
  };
  IntVec two[2][4], one[1][4];
  for (Index q = quads.begin; q + 1 < quads.end; q += 2) finish(q, two);
  if (quads.size() % 2) finish(quads.end - 1, one);
}

template <int kVectors, bool kSilu, typename Epilogue>
ALWAYS_INLINE void gemm_tiles(const Quads& x, const Int8Layer& layer, Index c,
                              const Epilogue& epilogue) {
  constexpr Index kBlockQuads = 32;
  const PanelSums<kVectors> accumulate(layer, c);
  IntVec sums[kBlockQuads * kVectors * 4];
  for (Index first = 0; first < x.count; first += kBlockQuads) {
    const Range quads{first, std::min(first + kBlockQuads, x.count)};
    accumulate({x.data + first * x.stride, x.stride, quads.size()}, sums);
    for (int v = 0; v < kVectors; ++v)
      finish_sums<kSilu>(sums + 4 * v, 4 * kVectors, quads, layer.requant, c + v * kLanes,
                         epilogue);
  }
}

#elif defined(HYPERSEG_WIDENED_OPERANDS)

template <int kVectors, bool kSilu, typename Epilogue>
NEVER_INLINE void gemm_tiles(const Quads x, const Int8Layer& layer, Index c,
                             const Epilogue epilogue) {
  const RequantParams requant = layer.requant;
  const WidenedPanel<kVectors> panel(layer, c);
  for (Index q = 0; q < x.count; ++q) {
    IntVec sums[kVectors][1][4];
    UNROLL for (int i = 0; i < 4 * kVectors; ++i) sums[i / 4][0][i % 4] =
        load_ints(requant.bias + c + i / 4 * kLanes);
    panel.add_products(sums, x.data + q * x.stride);
    UNROLL for (int v = 0; v < kVectors; ++v)
        epilogue(q, c + v * kLanes, sums[v], Requantiser<kSilu>(requant, c + v * kLanes));
  }
}

#elif defined(HYPERSEG_QUAD_PRODUCTS)

template <int kVectors, bool kSilu, typename Epilogue>
NEVER_INLINE void gemm_tiles(const Quads x, const Int8Layer& layer, Index c,
                             const Epilogue epilogue) {
  const RequantParams requant = layer.requant;
  const Index k_groups = layer.k_groups;
  const int8_t* weights = layer.weights + weights_at(c, k_groups);
  for (Index q = 0; q < x.count; ++q) {
    IntVec sums[kVectors][4];
    UNROLL for (int i = 0; i < 4 * kVectors; ++i) sums[i / 4][i % 4] =
        load_ints(requant.bias + c + i / 4 * kLanes);
    add_quad_products(sums, x.data + q * x.stride, weights, k_groups);
    UNROLL for (int v = 0; v < kVectors; ++v) {
      IntVec quad[1][4] = {{sums[v][0], sums[v][1], sums[v][2], sums[v][3]}};
      epilogue(q, c + v * kLanes, quad, Requantiser<kSilu>(requant, c + v * kLanes));
    }
  }
}

#else

template <int kQuads, int kVectors, bool kPaired, bool kSilu, typename Epilogue>
NEVER_INLINE void gemm_microkernel(const Quads x, Range quads, const Int8Layer& layer, Index c,
                                   const Epilogue epilogue) {
  const RequantParams requant = layer.requant;
  const Index k_groups = layer.k_groups;
  const int8_t* weights[kVectors];
  UNROLL for (int v = 0; v < kVectors; ++v) weights[v] =
      layer.weights + weights_at(c + v * kLanes, k_groups);
  for (Index q = quads.begin; q < quads.end; q += kQuads) {
    IntVec sums[kVectors][kQuads][4];
    UNROLL for (int v = 0; v < kVectors; ++v) {
      UNROLL for (int r = 0; r < 4 * kQuads; ++r) sums[v][r / 4][r % 4] =
          load_ints(requant.bias + c + v * kLanes);
    }
    const uint8_t* in = x.data + q * x.stride;
    Index k = 0;
    do {
      ByteVec w[kVectors];
      UNROLL for (int v = 0; v < kVectors; ++v) w[v] = load_ints(weights[v] + 4 * k);
      UNROLL for (int r = 0; r < 4 * kQuads; ++r) {
        const ByteVec pixel = dot_operand(broadcast4(in + r / 4 * x.stride + k + r % 4 * 4));
        UNROLL for (int v = 0; v < kVectors; ++v) sums[v][r / 4][r % 4] =
            dot<kPaired>(sums[v][r / 4][r % 4], pixel, w[v]);
      }
    } while ((k += 16) < 16 * k_groups);
    UNROLL for (int v = 0; v < kVectors; ++v)
        epilogue(q, c + v * kLanes, sums[v], Requantiser<kSilu>(requant, c + v * kLanes));
  }
}

template <int kVectors, bool kSilu, typename Epilogue>
ALWAYS_INLINE void gemm_tiles(const Quads& x, const Int8Layer& layer, Index c,
                              const Epilogue& epilogue) {
  const auto run = [&](auto paired) INLINE_LAMBDA {
    constexpr bool kPaired = decltype(paired)::value;
    const Index whole = x.count / kTileQuads * kTileQuads;
    gemm_microkernel<kTileQuads, kVectors, kPaired, kSilu>(x, {0, whole}, layer, c, epilogue);
    if (whole < x.count)
      gemm_microkernel<1, kVectors, kPaired, kSilu>(x, {whole, x.count}, layer, c, epilogue);
  };
  layer.paired ? run(std::bool_constant<kPairsMatter>()) : run(std::false_type());
}

#endif

#if defined(HYPERSEG_QUAD_PRODUCTS)
constexpr bool kTilesAreBlocks = true;  // Then a tile's weights lie side by side.
inline void arrange_weights(int8_t* weights, int32_t* bias, Index k_groups, Index outputs) {
  for (Index c = 0; c < outputs; c += kLanes) {
    IntVec own = load_ints(bias + c);
    arrange_vector(weights + weights_at(c, k_groups), k_groups, own);
    store_ints(bias + c, own);
  }
}
#else
constexpr bool kTilesAreBlocks = false;
inline void arrange_weights(int8_t*, int32_t*, Index, Index) {}
#endif

template <bool kSilu, int kVectors = kTileVectors, typename Epilogue>
ALWAYS_INLINE void gemm_panel(Index vectors, const Quads& x, const Int8Layer& layer, Index c,
                              const Epilogue& epilogue) {
  if constexpr (kVectors > 1) {
    if (vectors < kVectors) return gemm_panel<kSilu, kVectors - 1>(vectors, x, layer, c, epilogue);
  }
  gemm_tiles<kVectors, kSilu>(x, layer, c, epilogue);
}

// Computes the outputs `channels`, which start at a whole vector.
template <typename Epilogue>
void gemm(const Quads& bytes, const Int8Layer& layer, Range channels, const Epilogue& epilogue) {
#if defined(HYPERSEG_WIDENED_OPERANDS)
  const WidenedQuads x(bytes, layer.k_groups);
#else
  const Quads& x = bytes;
#endif
  constexpr bool kMayActivate = !std::is_same_v<Epilogue, FloatEpilogue>;
  for (Index c = channels.begin; c < channels.end;) {
    const Index left = ceil_div(channels.end - c, kLanes);
    const Index vectors = kTilesAreBlocks ? std::min<Index>(left, kTileVectors)
                                          : ceil_div(left, ceil_div(left, kTileVectors));
    layer.requant.gain ? gemm_panel<kMayActivate>(vectors, x, layer, c, epilogue)
                       : gemm_panel<false>(vectors, x, layer, c, epilogue);
    c += vectors * kLanes;
  }
}

// Splits a GEMM among threads. `use(quads, channels)` gets as many quads as stay in the cache.
template <typename Use>
void parallel_gemm(const Executor& executor, Index quads, const Int8Layer& layer, const Use& use) {
  constexpr Index kChunk = 48, kWeightBytes = 512 << 10;
  const Index chunks = ceil_div(layer.outputs, kChunk);
  Index columns = std::min(chunks, ceil_div(4 * layer.k_groups * layer.outputs, kWeightBytes));
  const Index rows = executor.split_count(columns, quads / 16);
  if (rows * columns < executor.threads())
    columns = std::max(columns, executor.split_count(rows, chunks));
  const Index block = round_up(std::max<Index>(16, 1024 / layer.k_groups), 2);
  executor.parallel_for(rows * columns, [&](Index task) {
    const Range own = partition(quads, rows, task % rows, 2);
    for (Index q = own.begin; q < own.end; q += block)
      use(Range{q, std::min(q + block, own.end)},
          partition(layer.outputs, columns, task / rows, kChunk));
  });
}

}  // namespace hyperseg::HYPERSEG_ISA
