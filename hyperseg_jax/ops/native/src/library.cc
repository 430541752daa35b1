// One build of the library: all kernels in one translation unit, compiled for one instruction set.
#define HYPERSEG_ISA build

#include "batch_norm.cc"
#include "cross_entropy.cc"
#include "depthwise.cc"
#include "inference.cc"
#include "kernels/scratch.cc"
#include "matmul.cc"
#include "overlap.cc"
#include "patches.cc"
#include "transpose.cc"
#include "unfold.cc"
#include "upsample.cc"

// How many of baseline, avx2, avx512 and avx512_bf16 this CPU runs. Ask the baseline build.
extern "C" __attribute__((visibility("default"))) int hyperseg_runnable_builds() {
#if defined(__x86_64__)
  __builtin_cpu_init();
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 1;
  if (!__builtin_cpu_supports("avx512f") || !__builtin_cpu_supports("avx512dq") ||
      !__builtin_cpu_supports("avx512bw") || !__builtin_cpu_supports("avx512vl")) {
    return 2;
  }
  return __builtin_cpu_supports("avx512bf16") ? 4 : 3;
#else
  return 1;
#endif
}
