// What the compiler may use without asking the CPU.
#pragma once

#if defined(__SSE2__)
#include "sse2.h"
#elif defined(__aarch64__)
#include "neon.h"
#elif defined(__wasm_simd128__)
#include "wasm_simd.h"
#else
#include "portable.h"
#endif
