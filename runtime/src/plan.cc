#include "plan.h"

#include <chrono>

#if defined(HYPERSEG_SANITIZED)
#include <sanitizer/asan_interface.h>
#else
#define ASAN_POISON_MEMORY_REGION(data, bytes)
#define ASAN_UNPOISON_MEMORY_REGION(data, bytes)
#endif

namespace hyperseg {
namespace {

constexpr Index kMaxSteps = 1024;
constexpr Index kMaxArenaBytes = sizeof(size_t) > 4 ? Index{16} << 30 : Index{1} << 30;

std::unique_ptr<Operation> make_operation(const StoredStep& step) {
  for (const auto make : {make_float32_op, make_generic_op, make_int8_op}) {
    if (auto operation = make(step)) return operation;
  }
  throw Error(HYPERSEG_NEWER_MODEL, "the model has a step " + in_quotes(step.name()) +
                                        " that this runtime does not know. Upgrade it.");
}

Index bytes_of(const TensorSpec& spec, Size size) {
  if (spec.type == DataType::kInt8) return Int8Image::bytes(size, spec.channels);
  return size.pixels() * spec.channels * (spec.type == DataType::kFloat32 ? 4 : 1);
}

// First fit: takes the first gap that is large enough, so that memory is reused while it is in the
// cache.
Index allocate(ArenaLayout& layout, Index bytes, Index last_step) {
  Index offset = 0;
  auto after = layout.live.begin();
  for (; after != layout.live.end() && after->offset <= offset + bytes; ++after)
    offset = round_up(after->offset + after->bytes + 1, 64);  // The gap shows a sanitizer the end.
  layout.live.insert(after, {offset, bytes, last_step});
  layout.bytes = std::max(layout.bytes, offset + bytes);
  return offset;
}

// Opens the whole arena to the sanitizer again, even if a run is stopped.
struct Unpoisoner {
  char* arena;
  Index bytes;
  ~Unpoisoner() { ASAN_UNPOISON_MEMORY_REGION(arena, bytes); }
};

}  // namespace

Plan::Plan(const Json& steps, const ModelFile& file, const DispatchTarget& kernels)
    : kernels_(kernels), specs_{{DataType::kRgb8, 3}}, last_steps_{0} {
  Index budget = 8 * file.data_bytes() + (16 << 20);
  for (const Json& json : steps.items(1, kMaxSteps)) {
    Step step;
    std::vector<TensorSpec> specs;
    for (const Json& input : json["inputs"].items(1, kMaxInputs)) {
      step.inputs.push_back(input.integer(0, step_count()));
      specs.push_back(specs_[step.inputs.back()]);
      last_steps_[step.inputs.back()] = step_count();
    }
    step.operation = make_operation({json, file, kernels, specs, budget});
    specs_.push_back(step.operation->spec);
    require(output().channels >= 1 && output().channels <= kMaxChannels,
            "a step gives too many channels, or none");
    last_steps_.push_back(step_count());
    steps_.push_back(std::move(step));
  }
  require(output().type == DataType::kFloat32, "its last step gives no logits");
}

void Plan::plan_memory(Size input, ArenaLayout& layout) const {
  if (layout.input == input) return;
  layout.input = {0, 0}, layout.bytes = 0;
  layout.live.clear(), layout.workspaces.clear();
  layout.sizes.assign(1, input);
  layout.offsets.assign(1, allocate(layout, bytes_of(specs_[0], input), last_steps_[0]));
  for (Index i = 0; i < step_count(); ++i) {
    const Operation& operation = *steps_[i].operation;
    Size in[kMaxInputs];
    std::transform(steps_[i].inputs.begin(), steps_[i].inputs.end(), in,
                   [&](Index value) { return layout.sizes[value]; });
    const Size out = operation.size(in);
    require(out.height <= input.height && out.width <= input.width,
            "a step's output is larger than the image");
    layout.sizes.push_back(out);
    layout.offsets.push_back(allocate(layout, bytes_of(operation.spec, out), last_steps_[i + 1]));
    layout.workspaces.push_back(allocate(layout, operation.workspace_bytes(in, out), i));
    const auto is_dead = [&](const ArenaLayout::Span& span) { return span.last_step <= i; };
    layout.live.erase(std::remove_if(layout.live.begin(), layout.live.end(), is_dead),
                      layout.live.end());
  }
  if (layout.bytes > kMaxArenaBytes) {
    throw Error(HYPERSEG_TOO_LARGE, "an input of " + describe(input) + " would need over " +
                                        std::to_string(kMaxArenaBytes >> 30) +
                                        " GiB. Export the model with a smaller --size.");
  }
  layout.input = input;
}

Tensor Plan::run(const Executor& executor, const ArenaLayout& layout, char* arena,
                 double* seconds) const {
  using Clock = std::chrono::steady_clock;
  [[maybe_unused]] const Unpoisoner unpoisoner{arena, layout.bytes};
  const auto tensor = [&](Index value) {
    ASAN_UNPOISON_MEMORY_REGION(arena + layout.offsets[value],
                                bytes_of(specs_[value], layout.sizes[value]));
    return Tensor{arena + layout.offsets[value], layout.sizes[value], specs_[value].channels};
  };
  for (Index i = 0; i < step_count(); ++i) {
    const Step& step = steps_[i];
    ASAN_POISON_MEMORY_REGION(arena, layout.bytes);
    Tensor in[kMaxInputs];
    [[maybe_unused]] Size sizes[kMaxInputs];
    for (size_t k = 0; k < step.inputs.size(); ++k)
      sizes[k] = (in[k] = tensor(step.inputs[k])).size;
    char* workspace = arena + layout.workspaces[i];
    ASAN_UNPOISON_MEMORY_REGION(workspace,
                                step.operation->workspace_bytes(sizes, layout.sizes[i + 1]));
    const auto start = seconds ? Clock::now() : Clock::time_point();
    step.operation->run({executor, kernels_, in, tensor(i + 1), workspace});
    if (seconds) seconds[i] = std::chrono::duration<double>(Clock::now() - start).count();
  }
  return tensor(step_count());
}

}  // namespace hyperseg
