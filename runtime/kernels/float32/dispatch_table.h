// The dispatch table of one instruction set's float32 kernels. src/dispatch.cc picks one.
#pragma once

#include "../executor.h"
#include "../image_params.h"
#include "../smoothing_params.h"

namespace hyperseg {

struct Float32Kernels {
  void (*resize_and_pad)(const Executor&, const Bitmap&, const ResizePad&, uint8_t* intermediate,
                         uint8_t* out);
  void (*normalise)(const Executor&, const uint8_t* x, Size, const float* mean, const float* gain,
                    float* out);
  void (*conv)(const Executor&, const Conv&, const ImageBatch& x, Size, float* out,
               float* workspace);
  void (*mbconv)(const Executor&, const MBConv&, const ImageBatch& x, Size, float* out,
                 float* workspace);
  void (*meta_block)(const Executor&, const MetaBlock&, const ImageBatch& skip,
                     const ImageBatch& coarser, const ImageBatch& signal, float* out,
                     float* workspace);
  void (*resize_argmax)(const Executor&, const ImageBatch& logits, const ResizeTaps& rows,
                        const ResizeTaps& columns, const Labels&);
  void (*accumulate_window)(const Executor&, const ImageBatch& logits, const ResizeTaps& rows,
                            const ResizeTaps& columns, const WindowPlacement&,
                            const ProbabilityRing&);
  void (*argmax_rows)(const Executor&, const ProbabilityRing&, Range rows, const Labels&);
  void (*grey_levels)(const Executor&, const uint8_t* pixels, Index width, Index stride, Size,
                      float* out);
  void (*smooth_logits)(const Executor&, const Smoothing&, float* workspace);
};

}  // namespace hyperseg
