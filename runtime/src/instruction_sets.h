// The builds of the kernels that are linked in, and the choice among them.
#pragma once

#include "kernels/float32/table.h"
#include "kernels/int8/table.h"

namespace hyperseg {

struct InstructionSet {
  const char* name;
  const FloatKernels* floats;
  const ByteKernels* bytes;
};

// The best that this CPU runs, or the one that HYPERSEG_KERNELS names.
const InstructionSet& choose_instruction_set();

}  // namespace hyperseg
