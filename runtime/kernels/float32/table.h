// The float32 kernels of one instruction set, for a caller that picks the set at run time.
#pragma once

#include "../picture.h"
#include "../workers.h"

namespace hyperseg {

struct FloatKernels {
  void (*fit_picture)(const Workers&, const Picture&, const Fit&, uint8_t* between, uint8_t* out);
  void (*normalise)(const Workers&, const uint8_t* x, Size, const float* mean, const float* gain,
                    float* out);
  void (*conv)(const Workers&, const Conv&, const Images& x, Size, float* out, float* workspace);
  void (*mbconv)(const Workers&, const MBConv&, const Images& x, Size, float* out,
                 float* workspace);
  void (*meta_block)(const Workers&, const MetaBlock&, const Images& skip, const Images& coarser,
                     const Images& signal, float* out, float* workspace);
  void (*resize_argmax)(const Workers&, const Images& logits, const Taps& rows, const Taps& columns,
                        const Labels&);
  void (*add_window)(const Workers&, const Images& logits, const Taps& rows, const Taps& columns,
                     const Placement&, const Band&);
  void (*decide_rows)(const Workers&, const Band&, Range rows, const Labels&);
};

}  // namespace hyperseg
