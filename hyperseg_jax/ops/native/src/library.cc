// One build of the library: all kernels in one translation unit, compiled for one instruction set.
#define HYPERSEG_ISA build

#if defined(__GNUC__) && !defined(__clang__) && __GNUC__ < 8
#error "This GCC is too old for the kernels. Name GCC 8.5 or later in the CC and CXX variables."
#endif
#if defined(__x86_64__)
#include <cpuid.h>
#endif

#include "batch_norm.cc"
#include "cross_entropy.cc"
#include "depthwise.cc"
#include "dice.cc"
#include "inference.cc"
#include "kernels/scratch.cc"
#include "matmul.cc"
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
  unsigned a, b, c, d;  // Compilers that cannot build bfloat16 do not know its name either.
  return __get_cpuid_count(7, 1, &a, &b, &c, &d) && a >> 5 & 1 ? 4 : 3;
#else
  return 1;
#endif
}
