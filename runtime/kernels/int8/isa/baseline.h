// What the compiler may use without asking the CPU.
#pragma once

#if defined(__x86_64__)
#include "sse2.h"
#elif defined(__aarch64__)
#include "neon.h"
#else
#error "The runtime is written for x86-64 and AArch64."
#endif
