#include "dispatch.h"

#include <cstdlib>
#include <string_view>

#include "error.h"

#if defined(__x86_64__)
#include <cpuid.h>
#elif defined(__aarch64__) && defined(__linux__)
#include <sys/auxv.h>
#endif

#define DECLARE_BUILD(name)                    \
  namespace name {                             \
  extern const Float32Kernels kFloat32Kernels; \
  extern const Int8Kernels kInt8Kernels;       \
  }

namespace hyperseg {

DECLARE_BUILD(baseline)
DECLARE_BUILD(avx2)
DECLARE_BUILD(avx512)
DECLARE_BUILD(avx512_vnni)
DECLARE_BUILD(neon_dot)

namespace {

// Each needs more of the CPU than the one before.
const DispatchTarget kTargets[] = {
    {"baseline", &baseline::kFloat32Kernels, &baseline::kInt8Kernels},
#if defined(__x86_64__)
    {"avx2", &avx2::kFloat32Kernels, &avx2::kInt8Kernels},
    {"avx512", &avx512::kFloat32Kernels, &avx2::kInt8Kernels},
    {"avx512_vnni", &avx512::kFloat32Kernels, &avx512_vnni::kInt8Kernels},
#elif defined(__aarch64__)
    {"neon_dot", &baseline::kFloat32Kernels, &neon_dot::kInt8Kernels},
#endif
};

// How many of them this CPU runs.
int supported_target_count() {
#if defined(__x86_64__)
  const auto has = [](unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; };
  unsigned a, b, c, d, saved;
  if (!__get_cpuid(1, &a, &b, &c, &d) || !has(c, bit_OSXSAVE | bit_AVX | bit_FMA)) return 1;
  __asm__("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));  // The registers that the system saves.
  if (!has(saved, 0x6) || !__get_cpuid_count(7, 0, &a, &b, &c, &d) || !has(b, bit_AVX2)) return 1;
  if (!has(saved, 0xe0) || !has(b, bit_AVX512F | bit_AVX512DQ | bit_AVX512BW | bit_AVX512VL))
    return 2;
  return has(c, bit_AVX512VNNI) ? 4 : 3;
#elif defined(__aarch64__) && defined(__linux__)
  return getauxval(AT_HWCAP) & HWCAP_ASIMDDP ? 2 : 1;
#elif defined(__aarch64__) && defined(__APPLE__) && defined(__ARM_FEATURE_DOTPROD)
  return 2;
#else
  return 1;
#endif
}

}  // namespace

const DispatchTarget& select_dispatch_target() {
  const int count = supported_target_count();
  const char* variable = std::getenv("HYPERSEG_KERNELS");
  const std::string_view wanted = variable ? variable : "";
  // The last two are hyperseg-jax's, which shares the variable. Here there is nothing but kernels.
  for (const std::string_view best : {"", "auto", "1", "off", "0"}) {
    if (wanted == best) return kTargets[count - 1];
  }
  std::string choices = "auto";
  for (int i = 0; i < count; ++i) {
    if (wanted == kTargets[i].name) return kTargets[i];
    choices += std::string(", ") + kTargets[i].name;
  }
  throw Error(HYPERSEG_BAD_ARGUMENT, "HYPERSEG_KERNELS is " + in_quotes(variable) +
                                         ". Unset it, or choose from: " + choices + ".");
}

}  // namespace hyperseg
