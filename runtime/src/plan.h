// A list of operations, and the one arena that holds their tensors. Value 0 is the input image,
// and value i + 1 the output of step i.
#pragma once

#include "operation.h"

namespace hyperseg {

// The memory plan: where everything lies in the arena, for one input size.
struct ArenaLayout {
  struct Span {
    Index offset, bytes, last_step;
  };
  Size input{0, 0};
  std::vector<Size> sizes;                 // Of each value.
  std::vector<Index> offsets, workspaces;  // Of each value, and of each step.
  std::vector<Span> live;                  // Only used while planning.
  Index bytes = 0;
};

class Plan {
 public:
  Plan(const Json& steps, const ModelFile& file, const DispatchTarget& kernels);

  Index step_count() const { return steps_.size(); }
  const TensorSpec& output() const { return specs_.back(); }

  // Does nothing if `layout` is for this size already.
  void plan_memory(Size input, ArenaLayout& layout) const;
  // The input image is at the start of `arena`. If `seconds` is given, it gets each step's time.
  Tensor run(const Executor& executor, const ArenaLayout& layout, char* arena,
             double* seconds) const;

 private:
  struct Step {
    std::unique_ptr<Operation> operation;
    std::vector<Index> inputs;
  };
  const DispatchTarget& kernels_;
  std::vector<Step> steps_;
  std::vector<TensorSpec> specs_;
  std::vector<Index> last_steps_;  // That read each value.
};

}  // namespace hyperseg
