// Run-time CPU dispatch: picks among the builds of the kernels, one per instruction set.
#pragma once

#include "kernels/float32/dispatch_table.h"
#include "kernels/int8/dispatch_table.h"

namespace hyperseg {

struct DispatchTarget {
  const char* name;
  const Float32Kernels* float32;
  const Int8Kernels* int8;
};

// The best kernels of each precision that this CPU runs. If HYPERSEG_KERNELS names an instruction
// set, they use no features but that set's.
DispatchTarget select_dispatch_target();

}  // namespace hyperseg
