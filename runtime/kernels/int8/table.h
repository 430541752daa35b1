// The int8 kernels of one instruction set.
#pragma once

#include "../workers.h"
#include "layers.h"

namespace hyperseg {

struct ByteKernels {
  int operand_offset;  // Their products see every activation less this.
  void (*quantise)(const Workers&, const float* x, const float* gain, const float* zero,
                   const Tiles& out);
  void (*dequantise)(const Workers&, const Tiles& x, const float* step, const float* zero,
                     float* out);
  void (*conv)(const Workers&, const ByteConv&, const Tiles& x, const Tiles& out,
               uint8_t* workspace);
  void (*mbconv)(const Workers&, const ByteMBConv&, const Tiles& x, const Tiles& out,
                 uint8_t* workspace);
  void (*meta_block)(const Workers&, const ByteMetaBlock&, const Tiles& skip, const Tiles& coarser,
                     const Tiles& signal, const Tiles& out);
};

}  // namespace hyperseg
