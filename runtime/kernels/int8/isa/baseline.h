// What the compiler may use without asking the CPU.
#pragma once

#if defined(__SSE2__)
#include "sse2.h"
#elif defined(__aarch64__)
#include "neon.h"
#else
#include "portable.h"
#endif
