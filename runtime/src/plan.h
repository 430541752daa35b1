// A list of operations, and the one arena that holds their tensors. Value 0 is the input picture,
// and value i + 1 the output of step i.
#pragma once

#include "operation.h"

namespace hyperseg {

// Where everything lies in the arena, for one input size.
struct Layout {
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
  Plan(const Json& steps, const ModelFile& file, const InstructionSet& kernels);

  Index step_count() const { return steps_.size(); }
  const Form& output() const { return forms_.back(); }

  // Does nothing if `layout` is for this size already.
  void lay_out(Size input, Layout& layout) const;
  // The input picture is at the start of `arena`. If `seconds` is given, it gets each step's time.
  Tensor run(const Workers& workers, const Layout& layout, char* arena, double* seconds) const;

 private:
  struct Step {
    std::unique_ptr<Operation> operation;
    std::vector<Index> inputs;
  };
  const InstructionSet& kernels_;
  std::vector<Step> steps_;
  std::vector<Form> forms_;
  std::vector<Index> last_steps_;  // That read each value.
};

}  // namespace hyperseg
