// One build of the library: all kernels in one translation unit, compiled for one instruction set.
#define HYPERSEG_ISA build

#if defined(__GNUC__) && !defined(__clang__) && __GNUC__ < 8
#error "This GCC is too old for the kernels. Name GCC 8.5 or later in the CC and CXX variables."
#endif

#include "batch_norm.cc"
#include "cross_entropy.cc"
#include "depthwise.cc"
#include "dice.cc"
#include "inference.cc"
#include "kernels/cpu_features.cc"
#include "kernels/scratch.cc"
#include "matmul.cc"
#include "patches.cc"
#include "smoothing.cc"
#include "transpose.cc"
#include "unfold.cc"
#include "upsample.cc"

// Ask the baseline build.
extern "C" __attribute__((visibility("default"))) int hyperseg_cpu_has(const char* feature) {
  return hyperseg::cpu_has(feature);
}
