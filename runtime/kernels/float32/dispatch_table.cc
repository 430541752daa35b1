// Compiled once for each instruction set.
#include "dispatch_table.h"

#include "conv.h"
#include "mbconv.h"
#include "meta_block.h"
#include "preprocess.h"
#include "sliding_window.h"
#include "smoothing.h"

namespace hyperseg::HYPERSEG_ISA {

extern const Float32Kernels kFloat32Kernels{
    resize_and_pad, normalise,         conv,        mbconv,      meta_block,
    resize_argmax,  accumulate_window, argmax_rows, grey_levels, smooth_logits};

}  // namespace hyperseg::HYPERSEG_ISA
