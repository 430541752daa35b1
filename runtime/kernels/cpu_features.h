// What this CPU has and its operating system supports.
#pragma once

#include <string_view>

namespace hyperseg {

// Features are named as in Linux's /proc/cpuinfo. One that cpu_features.cc does not list is absent.
bool cpu_has(std::string_view feature);

}  // namespace hyperseg
