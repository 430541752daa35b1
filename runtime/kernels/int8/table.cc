// Compiled once for each instruction set.
#include "table.h"

#include "conv.h"
#include "mbconv.h"
#include "meta_block.h"

namespace hyperseg::HYPERSEG_ISA {

extern const ByteKernels kByteKernels{kOperandOffset, quantise, dequantise,
                                      conv,           mbconv,   meta_block};

}  // namespace hyperseg::HYPERSEG_ISA
