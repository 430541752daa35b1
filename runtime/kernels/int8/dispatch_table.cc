// Compiled once for each instruction set.
#include "dispatch_table.h"

#include "conv.h"
#include "mbconv.h"
#include "meta_block.h"

namespace hyperseg::HYPERSEG_ISA {

extern const Int8Kernels kInt8Kernels{kOperandOffset, kLanePixels, arrange_weights, quantise,
                                      dequantise,     conv,        mbconv,          meta_block};

}  // namespace hyperseg::HYPERSEG_ISA
