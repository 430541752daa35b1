#include "dispatch.h"

#include <cstdlib>
#include <string_view>
#include <vector>

#include "error.h"
#include "kernels/cpu_features.h"

namespace hyperseg {
namespace {

struct InstructionSet {
  DispatchTarget own;  // Null for a precision that it has no kernels of.
  std::vector<std::string_view> features;
};

}  // namespace

// CMake lists the rows of instruction_sets.txt that it builds.
#define INSTRUCTION_SET(name, float32, int8, ...) \
  namespace name {                                \
  extern const Float32Kernels kFloat32Kernels;    \
  extern const Int8Kernels kInt8Kernels;          \
  }
#include "built_sets.inc"
#undef INSTRUCTION_SET

namespace {

// The sets that need only features for which `has` is true, in the table's order.
template <typename Has>
std::vector<InstructionSet> sets_within(const Has& has) {
#define INSTRUCTION_SET(name, float32, int8, ...) {{#name, float32, int8}, {__VA_ARGS__}},
  std::vector<InstructionSet> sets{
#include "built_sets.inc"
  };
  const auto lacks = [&](const InstructionSet& set) {
    return !std::all_of(set.features.begin(), set.features.end(), has);
  };
  sets.erase(std::remove_if(sets.begin(), sets.end(), lacks), sets.end());
  return sets;
}

DispatchTarget best_of(const std::vector<InstructionSet>& sets) {
  DispatchTarget best{};
  for (const InstructionSet& set : sets) {
    best.name = set.own.name;
    if (set.own.float32) best.float32 = set.own.float32;
    if (set.own.int8) best.int8 = set.own.int8;
  }
  return best;
}

}  // namespace

DispatchTarget select_dispatch_target() {
  const std::vector<InstructionSet> runnable = sets_within(cpu_has);
  const char* variable = std::getenv("HYPERSEG_KERNELS");
  const std::string_view wanted = variable ? variable : "";
  // The last two are hyperseg-jax's, which shares the variable. Here there is nothing but kernels.
  for (const std::string_view best : {"", "auto", "1", "off", "0"}) {
    if (wanted == best) return best_of(runnable);
  }
  std::string choices = "auto";
  for (const InstructionSet& set : runnable) {
    const auto in_set = [&](std::string_view feature) {
      return std::count(set.features.begin(), set.features.end(), feature) > 0;
    };
    if (wanted == set.own.name) return best_of(sets_within(in_set));
    choices += std::string(", ") + set.own.name;
  }
  throw Error(HYPERSEG_BAD_ARGUMENT, "HYPERSEG_KERNELS is " + in_quotes(variable) +
                                         ". Unset it, or choose from: " + choices + ".");
}

}  // namespace hyperseg
