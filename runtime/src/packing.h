// Packs int8 weights for the micro-kernels, once, when a model is loaded. The file holds them
// in their natural order, so it suits every CPU.
#pragma once

#include "operation.h"

namespace hyperseg {

// A layer's weights are "NAME.kernel", ".bias", ".scale" and ".zeros", which are its input zero
// points. One that ends in SiLU has ".gain" and ".offset" too.
class WeightPacker {
 public:
  // What it gives lasts as long as `storage`.
  WeightPacker(const StoredStep& step, std::vector<AlignedBuffer>& storage)
      : step_(step), storage_(storage) {}

  // Zeroed, and padded to whole blocks.
  template <typename T>
  T* array(Index count) {
    count = round_up(count, kChannelBlock);
    step_.charge(count * sizeof(T));
    T* data = storage_.emplace_back().ensure<T>(count);
    return std::fill_n(data, count, T{}), data;
  }
  template <typename Stored, typename T = Stored>
  T* per_channel(const std::string& name, Index count) {
    T* data = array<T>(count);
    return std::copy_n(step_.weight<Stored>(name, {count}), count, data), data;
  }

  // With `bias` null, it is taken as it is stored.
  RequantParams requant(const std::string& name, Index outputs, const int32_t* bias = nullptr);
  // For a [size][size][inputs][outputs] kernel. Each `run` of its rows is padded to whole k-groups.
  Int8Layer layer(const std::string& name, Index size, Index inputs, Index outputs, Index run);
  Int8Depthwise depthwise(const std::string& name, ConvWindow window, Index channels);
  // `columns` has the mapper's column for each byte of a patch's weights, or -1 for a 0.
  const MapperPanel* panels(const std::vector<Index>& columns, Index used, Index signal);

 private:
  // What an input's zero point and a weight add to a bias. Sums wrap, as the kernels' do.
  void fold_zero_point(uint8_t zero_point, int8_t weight, int32_t& bias) const {
    const int correction = (step_.kernels.int8->operand_offset - zero_point) * weight;
    bias = static_cast<int32_t>(static_cast<uint32_t>(bias) + static_cast<uint32_t>(correction));
  }

  const StoredStep& step_;
  std::vector<AlignedBuffer>& storage_;
};

}  // namespace hyperseg
