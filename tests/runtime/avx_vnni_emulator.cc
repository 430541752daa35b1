// Linked into a program, it lets a CPU with AVX2 run the AVX-VNNI kernels as they are shipped,
// which QEMU cannot. It reports the feature, and carries out each vpdpbusd that the CPU refuses.
#include <signal.h>

#include <cstdlib>
#include <cstring>

#include "kernels/cpu_features.h"

bool hyperseg::cpu_has(std::string_view feature) {
  return feature == "avx2" || feature == "fma" || feature == "avx_vnni";
}

namespace {

// In the XSAVE area: each register's low and high half, and which of the two were saved.
constexpr int kHalves[] = {160, 576}, kSaved = 512;

void emulate(int, siginfo_t*, void* given) {
  mcontext_t& context = static_cast<ucontext_t*>(given)->uc_mcontext;
  const auto* code = reinterpret_cast<const unsigned char*>(context.gregs[REG_RIP]);
  // VEX.256.66.0F38.W0 50 /r, with three registers.
  if (code[0] != 0xc4 || (code[1] & 31) != 2 || (code[2] & 0x87) != 5 || code[3] != 0x50 ||
      code[4] < 0xc0)
    std::abort();
  const int sum = (code[4] >> 3 & 7) + (code[1] & 0x80 ? 0 : 8), x = ~code[2] >> 3 & 15;
  const int weights = (code[4] & 7) + (code[1] & 0x20 ? 0 : 8);
  auto* state = reinterpret_cast<unsigned char*>(context.fpregs);
  for (int half = 0; half < 2; ++half) {
    unsigned char* registers = state + kHalves[half];
    if (!(state[kSaved] & 2 << half)) std::memset(registers, 0, 256), state[kSaved] |= 2 << half;
    unsigned lanes[4];
    std::memcpy(lanes, registers + 16 * sum, 16);
    for (int i = 0; i < 16; ++i)
      lanes[i / 4] += registers[16 * x + i] * static_cast<signed char>(registers[16 * weights + i]);
    std::memcpy(registers + 16 * sum, lanes, 16);
  }
  context.gregs[REG_RIP] += 5;
}

[[maybe_unused]] const int installed = [] {
  struct sigaction action {};
  action.sa_sigaction = emulate, action.sa_flags = SA_SIGINFO;
  return sigaction(SIGILL, &action, nullptr);
}();

}  // namespace
