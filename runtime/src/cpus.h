// How many threads can run at once.
#pragma once

#include <string>

#include "kernels/basics.h"

namespace hyperseg {

// The CPUs that this process may run on, or its quota if that is fewer.
Index usable_cpus();

// The tightest quota of this process's cgroup and those above it, in CPUs, rounded up. 0 if there
// is none. `root` goes before every path.
Index cpu_quota(const std::string& root = "");

}  // namespace hyperseg
