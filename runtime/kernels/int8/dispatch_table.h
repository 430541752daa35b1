// The dispatch table of one instruction set's int8 kernels. src/dispatch.cc picks one.
#pragma once

#include "../executor.h"
#include "layers.h"

namespace hyperseg {

struct Int8Kernels {
  int operand_offset;  // Their dot products see every activation less this.
  int lane_pixels;     // See `tap_lanes`.
  // Turns an `Int8Layer`'s weights and bias into what their GEMM reads.
  void (*arrange_weights)(int8_t* weights, int32_t* bias, Index k_groups, Index outputs);
  void (*quantise)(const Executor&, const float* x, const float* gain, const float* zero_point,
                   const Int8Image& out);
  void (*dequantise)(const Executor&, const Int8Image& x, const float* scale,
                     const float* zero_point, float* out);
  void (*conv)(const Executor&, const Int8Conv&, const Int8Image& x, const Int8Image& out,
               uint8_t* workspace);
  void (*mbconv)(const Executor&, const Int8MBConv&, const Int8Image& x, const Int8Image& out,
                 uint8_t* workspace);
  void (*meta_block)(const Executor&, const Int8MetaBlock&, const Int8Image& skip,
                     const Int8Image& coarser, const Int8Image& signal, const Int8Image& out);
};

}  // namespace hyperseg
