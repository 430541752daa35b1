// Compiled once for each instruction set.
#include "table.h"

#include "blend.h"
#include "conv.h"
#include "fit.h"
#include "mbconv.h"
#include "meta_block.h"

namespace hyperseg::HYPERSEG_ISA {

extern const FloatKernels kFloatKernels{fit_picture, normalise,     conv,       mbconv,
                                        meta_block,  resize_argmax, add_window, decide_rows};

}  // namespace hyperseg::HYPERSEG_ISA
