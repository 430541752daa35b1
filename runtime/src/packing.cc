#include "packing.h"

namespace hyperseg {
namespace {

// Where byte i of k-group k of output c is, with `k_groups` for each output.
Index packed_offset(Index c, Index k_groups, Index k, Index i) {
  return ((c / kChannelBlock * k_groups + k) * kChannelBlock + c % kChannelBlock) * 4 + i;
}

}  // namespace

RequantParams WeightPacker::requant(const std::string& name, Index outputs, const int32_t* bias) {
  RequantParams requant{bias ? bias : per_channel<int32_t>(name + ".bias", outputs),
                        per_channel<float>(name + ".scale", outputs)};
  if (step_.has(name + ".gain")) {
    requant.gain = per_channel<int32_t>(name + ".gain", outputs);
    requant.offset = per_channel<uint8_t, int32_t>(name + ".offset", outputs);
  }
  return requant;
}

Int8Layer WeightPacker::layer(const std::string& name, Index size, Index inputs, Index outputs,
                              Index run) {
  const int8_t* kernel = step_.weight<int8_t>(name + ".kernel", {size, size, inputs, outputs});
  const uint8_t* zero_points = step_.weight<uint8_t>(name + ".zeros", {inputs});
  const Index rows = size * size * inputs, k_groups = rows / run * ceil_div(run, 4);
  const Index bytes = round_up(outputs, kChannelBlock) * 4 * k_groups;
  int8_t* weights = array<int8_t>(bytes);
  int32_t* bias = per_channel<int32_t>(name + ".bias", outputs);
  for (Index row = 0; row < rows; ++row, kernel += outputs) {
    const Index k = row / run * round_up(run, 4) + row % run;
    const uint8_t zero_point = zero_points[row % inputs];
    for (Index c = 0; c < outputs; ++c) fold_zero_point(zero_point, kernel[c], bias[c]);
    for (Index first = 0; first < outputs; first += kChannelBlock) {
      int8_t* to = weights + packed_offset(first, k_groups, k / 4, k % 4);
      for (Index c = 0; c < std::min(kChannelBlock, outputs - first); ++c)
        to[4 * c] = kernel[first + c];
    }
  }
  step_.kernels.int8->arrange_weights(weights, bias, k_groups, outputs);
  Int8Layer layer{weights, k_groups, outputs, requant(name, outputs, bias)};
  return layer.measure_weights(), layer;
}

Int8Depthwise WeightPacker::depthwise(const std::string& name, ConvWindow window, Index channels) {
  const Index size = window.size;
  const int8_t* kernel = step_.weight<int8_t>(name + ".kernel", {size, size, 1, channels});
  const uint8_t* zero_points = step_.weight<uint8_t>(name + ".zeros", {channels});
  const Index pixels = step_.kernels.int8->lane_pixels, lanes = tap_lanes(size, pixels);
  const Index k_groups = size * pixels * lanes;
  int8_t* taps = array<int8_t>(round_up(channels, kChannelBlock) * 4 * k_groups);
  int32_t *bias = per_channel<int32_t>(name + ".bias", channels),
          *padding = array<int32_t>(channels);
  for (Index c = 0; c < channels; ++c)
    padding[c] = static_cast<int32_t>(zero_points[c] * 0x01010101u);
  for (Index tap = 0; tap < size * size; ++tap, kernel += channels) {
    for (Index c = 0; c < channels; ++c) fold_zero_point(zero_points[c], kernel[c], bias[c]);
    for (Index shift = 0; shift < pixels; ++shift) {
      const Index x = shift + tap % size, k = (tap / size * pixels + shift) * lanes + x / pixels;
      const Index byte = x % pixels * 4 / pixels;
      for (Index c = 0; c < channels; ++c) {
        int8_t* to = taps + packed_offset(c, k_groups, k, byte);
        to[0] = kernel[c];
        if (pixels < 4) to[1] = kernel[c] < 0 ? -1 : 0;
      }
    }
  }
  return {taps, window, requant(name, channels, bias), padding};
}

// "mapper.firsts" has the signal's channel at which each column starts to read.
const MapperPanel* WeightPacker::panels(const std::vector<Index>& columns, Index used,
                                        Index signal) {
  const Index fan_in = step_.has("mapper.kernel") ? step_.dim("mapper.kernel", 0, signal) : 0;
  const int8_t* kernel = fan_in ? step_.weight<int8_t>("mapper.kernel", {fan_in, used}) : nullptr;
  const int32_t* firsts = step_.weight<int32_t>("mapper.firsts", {used});
  const int32_t* bias = step_.weight<int32_t>("mapper.bias", {used});
  const float* scale = step_.weight<float>("mapper.scale", {used});
  const uint8_t* zero_points = step_.weight<uint8_t>("mapper.zeros", {signal});
  constexpr Index kBytes = 4 * kChannelBlock;
  MapperPanel* panels = array<MapperPanel>(columns.size() / kBytes);
  for (size_t start = 0; start < columns.size(); start += kBytes) {
    MapperPanel& panel = panels[start / kBytes];
    Range read{signal, 0};
    for (Index i = 0; i < kBytes; ++i) {
      if (columns[start + i] < 0) continue;
      const Index first = firsts[columns[start + i]];
      require(first >= 0 && first + fan_in <= signal, "a mapper reads past its signal");
      read = {std::min(read.begin, first), std::max(read.end, first + fan_in)};
    }
    panel.first = read.begin / 4;
    panel.k_groups = fan_in ? std::max<Index>(0, ceil_div(read.end, 4) - panel.first) : 0;
    int8_t* weights = array<int8_t>(panel.k_groups * 4 * kBytes);
    panel.weights = weights;
    for (Index i = 0; i < kBytes; ++i) {
      const Index column = columns[start + i];
      int32_t& own_bias = panel.bias[i % 4][i / 4] = column < 0 ? 128 : bias[column];
      panel.scale[i % 4][i / 4] = column < 0 ? 1 : scale[column];
      for (Index row = 0; column >= 0 && row < fan_in; ++row) {
        const Index channel = firsts[column] + row, k = channel / 4 - panel.first;
        const int8_t weight = kernel[row * used + column];
        weights[(k * 4 + i % 4) * kBytes + i / 4 * 4 + channel % 4] = weight;
        fold_zero_point(zero_points[channel], weight, own_bias);
      }
    }
  }
  return panels;
}

}  // namespace hyperseg
