// Lays int8 weights out as the kernels read them, once, when a model is loaded. The file holds them
// in their natural order, so it suits every CPU.
#pragma once

#include "operation.h"

namespace hyperseg {

// A layer's weights are "NAME.kernel", ".bias", ".scale" and ".zeros", which are its inputs' zeros.
// One that ends in SiLU has ".gain" and ".offset" too.
class Packer {
 public:
  // What it gives lasts as long as `storage`.
  Packer(const StoredStep& step, std::vector<Block>& storage) : step_(step), storage_(storage) {}

  // Zeroed, and padded to whole blocks.
  template <typename T>
  T* array(Index count) {
    count = round_up(count, kBlock);
    step_.charge(count * sizeof(T));
    T* data = storage_.emplace_back().at_least<T>(count);
    return std::fill_n(data, count, T{}), data;
  }
  template <typename Stored, typename T = Stored>
  T* per_channel(const std::string& name, Index count) {
    T* data = array<T>(count);
    return std::copy_n(step_.weight<Stored>(name, {count}), count, data), data;
  }

  // With `bias` null, it is taken as it is stored.
  Finish finish(const std::string& name, Index outputs, const int32_t* bias = nullptr);
  // For a [size][size][inputs][outputs] kernel. Each `run` of its rows is padded to whole steps.
  ByteLayer layer(const std::string& name, Index size, Index inputs, Index outputs, Index run);
  ByteFilter filter(const std::string& name, Window window, Index channels);
  // `columns` has the mapper's column for each byte of a patch's weights, or -1 for a 0.
  const MapperPanel* panels(const std::vector<Index>& columns, Index used, Index signal);

 private:
  // What an input's zero and a weight add to a bias. Sums wrap, as the kernels' do.
  void fold(uint8_t zero, int8_t weight, int32_t& bias) const {
    const int share = (step_.kernels.bytes->operand_offset - zero) * weight;
    bias = static_cast<int32_t>(static_cast<uint32_t>(bias) + static_cast<uint32_t>(share));
  }

  const StoredStep& step_;
  std::vector<Block>& storage_;
};

}  // namespace hyperseg
