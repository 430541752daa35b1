// Prints the kernels that the runtime picks on a CPU whose features are the arguments.
#include <iostream>
#include <map>
#include <set>

#include "src/dispatch.cc"

namespace hyperseg {

#undef INSTRUCTION_SET
#define INSTRUCTION_SET(name, ...)              \
  const Float32Kernels name::kFloat32Kernels{}; \
  const Int8Kernels name::kInt8Kernels{};
#include "built_sets.inc"

#undef INSTRUCTION_SET
#define INSTRUCTION_SET(name, ...) {&name::kFloat32Kernels, #name}, {&name::kInt8Kernels, #name},
std::map<const void*, const char*> owners{
#include "built_sets.inc"
};

std::set<std::string_view> features;
bool cpu_has(std::string_view feature) { return features.count(feature); }

}  // namespace hyperseg

int main(int count, char** words) try {
  using namespace hyperseg;
  features.insert(words + 1, words + count);
  const DispatchTarget target = select_dispatch_target();
  std::cout << target.name << ' ' << owners[target.float32] << ' ' << owners[target.int8];
} catch (const hyperseg::Error& error) {
  std::cout << error.what();
}
