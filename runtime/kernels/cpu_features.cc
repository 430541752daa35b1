#include "cpu_features.h"

#include <cstdint>
#include <vector>

#if defined(__x86_64__)
#include <cpuid.h>
#elif defined(__aarch64__) && defined(__linux__)
#include <sys/auxv.h>
#elif defined(__aarch64__) && defined(__APPLE__)
#include <sys/sysctl.h>
#endif

namespace hyperseg {
namespace {

struct CpuFeature {
  std::string_view name;
  bool present;
};

// Bits go by number, since older headers lack their names.
[[maybe_unused]] bool has_bit(uint64_t bits, int bit) { return bits >> bit & 1; }

#if defined(__x86_64__)

struct Cpuid {
  unsigned eax = 0, ebx = 0, ecx = 0, edx = 0;
  Cpuid(unsigned leaf, unsigned subleaf) {
    __get_cpuid_count(leaf, subleaf, &eax, &ebx, &ecx, &edx);
  }
};

std::vector<CpuFeature> detect_features() {
  const Cpuid basic(1, 0), extended(7, 0), newest(7, 1);
  unsigned saved = 0;  // The registers that the system saves.
  if (has_bit(basic.ecx, 27)) __asm__ volatile("xgetbv" : "=a"(saved) : "c"(0) : "edx");
#if defined(__APPLE__)
  saved |= 0xe0;  // macOS starts to save AVX-512's when they are first used.
#endif
  const bool ymm = has_bit(basic.ecx, 28) && (saved & 0x6) == 0x6;
  const bool zmm = ymm && (saved & 0xe0) == 0xe0;
  const unsigned newest_bits = extended.eax >= 1 ? newest.eax : 0;
  return {
      {"fma", ymm && has_bit(basic.ecx, 12)},
      {"avx2", ymm && has_bit(extended.ebx, 5)},
      {"avx_vnni", ymm && has_bit(newest_bits, 4)},
      {"avx512f", zmm && has_bit(extended.ebx, 16)},
      {"avx512dq", zmm && has_bit(extended.ebx, 17)},
      {"avx512bw", zmm && has_bit(extended.ebx, 30)},
      {"avx512vl", zmm && has_bit(extended.ebx, 31)},
      {"avx512_vnni", zmm && has_bit(extended.ecx, 11)},
      {"avx512_bf16", zmm && has_bit(newest_bits, 5)},
  };
}

#elif defined(__aarch64__) && defined(__linux__)

std::vector<CpuFeature> detect_features() {
  return {
      {"asimddp", has_bit(getauxval(AT_HWCAP), 20)},
      {"i8mm", has_bit(getauxval(AT_HWCAP2), 13)},
  };
}

#elif defined(__aarch64__) && defined(__APPLE__)

bool sysctl_flag(const char* name) {
  int value = 0;
  size_t size = sizeof value;
  return sysctlbyname(name, &value, &size, nullptr, 0) == 0 && value;
}

std::vector<CpuFeature> detect_features() {
  return {
      {"asimddp", true},  // Every Mac has it, but macOS 11 does not say so.
      {"i8mm", sysctl_flag("hw.optional.arm.FEAT_I8MM")},
  };
}

#else

std::vector<CpuFeature> detect_features() { return {}; }

#endif

}  // namespace

bool cpu_has(std::string_view feature) {
  // Asking is slow in a virtual machine. They are never freed, since a thread may outlive `main`.
  static const auto& features = *new std::vector<CpuFeature>(detect_features());
  for (const CpuFeature& known : features) {
    if (known.name == feature) return known.present;
  }
  return false;
}

}  // namespace hyperseg
