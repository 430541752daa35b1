// Concatenation, pooling, resizing and other operations that only move or average floats. They take
// too little time to need a build for each instruction set. pooling.py and resize.py in
// hyperseg_jax/ops/ define them.
#include <cmath>

#include "operation.h"

namespace hyperseg {
namespace {

// Calls `fill(y, x, pixel)` for each pixel of the output.
template <typename Fill>
void for_each_pixel(const OpContext& context, const Fill& fill) {
  const Size size = context.out.size;
  context.executor.parallel_for_rows(size.height, [&](Index y) {
    for (Index x = 0; x < size.width; ++x)
      fill(y, x, context.out.floats() + (y * size.width + x) * context.out.channels);
  });
}

void add_scaled(const float* from, float weight, Index count, float* __restrict to) {
  for (Index c = 0; c < count; ++c) to[c] += weight * from[c];
}

void average(const Image& image, Range rows, Range columns, float* out) {
  std::fill_n(out, image.channels, 0.0f);
  for (Index y = rows.begin; y < rows.end; ++y) {
    for (Index x = columns.begin; x < columns.end; ++x)
      add_scaled(image.at(y, x), 1, image.channels, out);
  }
  for (Index c = 0; c < image.channels; ++c) out[c] /= rows.size() * columns.size();
}

struct SameChannels : Operation {
  explicit SameChannels(const StoredStep& step) { spec = {DataType::kFloat32, step.channels(0)}; }
};

struct Concatenate : Operation {
  const Index count;
  explicit Concatenate(const StoredStep& step) : count(step.input_count()) {
    spec = {DataType::kFloat32, 0};
    for (Index i = 0; i < count; ++i) spec.channels += step.channels(i);
  }
  Size size(const Size* in) const override {
    require(std::count(in, in + count, in[0]) == count, "tensors of different sizes are joined");
    return in[0];
  }
  void run(const OpContext& context) const override {
    for_each_pixel(context, [&](Index y, Index x, float* out) {
      for (Index i = 0; i < count; ++i)
        out = std::copy_n(context.in[i].images().at(y, x), context.in[i].channels, out);
    });
  }
};

struct AddRelu : SameChannels {
  explicit AddRelu(const StoredStep& step) : SameChannels(step) {
    require(step.channels(1) == spec.channels, "tensors of different widths are added");
  }
  Size size(const Size* in) const override {
    return require(in[0] == in[1], "tensors of different sizes are added"), in[0];
  }
  void run(const OpContext& context) const override {
    for_each_pixel(context, [&, count = spec.channels](Index y, Index x, float* __restrict out) {
      const float *a = context.in[0].images().at(y, x), *b = context.in[1].images().at(y, x);
      for (Index c = 0; c < count; ++c) out[c] = std::max(a[c] + b[c], 0.0f);
    });
  }
};

struct MaxPool : SameChannels {
  using SameChannels::SameChannels;
  Size size(const Size* in) const override { return PaddedWindow(3, 2, 1, 1).output_size(in[0]); }
  void run(const OpContext& context) const override {
    const Image image = context.in[0].images();
    for_each_pixel(context, [&](Index y, Index x, float* __restrict out) {
      std::copy_n(image.at(2 * y, 2 * x), image.channels, out);
      for (Index tap = 0; tap < 9; ++tap) {
        const float* in = image.at(std::clamp<Index>(2 * y + tap / 3 - 1, 0, image.height - 1),
                                   std::clamp<Index>(2 * x + tap % 3 - 1, 0, image.width - 1));
        for (Index c = 0; c < image.channels; ++c) out[c] = std::max(out[c], in[c]);
      }
    });
  }
};

struct UpsampleNearest : SameChannels {
  using SameChannels::SameChannels;
  Size size(const Size* in) const override { return {2 * in[0].height, 2 * in[0].width}; }
  void run(const OpContext& context) const override {
    for_each_pixel(context, [&](Index y, Index x, float* out) {
      std::copy_n(context.in[0].images().at(y / 2, x / 2), spec.channels, out);
    });
  }
};

struct AverageCells : SameChannels {
  const Index grid;
  explicit AverageCells(const StoredStep& step)
      : SameChannels(step), grid(step["grid"].integer(1, 64)) {}
  Size size(const Size* in) const override {
    return require(in[0].height % grid == 0 && in[0].width % grid == 0, "a grid misfits"), in[0];
  }
  void run(const OpContext& context) const override {
    const Size size = context.out.size;
    context.executor.parallel_for_rows(grid * grid, [&](Index cell) {
      const Range rows = partition(size.height, grid, cell / grid);
      const Range columns = partition(size.width, grid, cell % grid);
      const Scratch mean(spec.channels);
      average(context.in[0].images(), rows, columns, mean);
      for (Index y = rows.begin; y < rows.end; ++y) {
        for (Index x = columns.begin; x < columns.end; ++x)
          std::copy_n(mean + 0, spec.channels,
                      context.out.floats() + (y * size.width + x) * spec.channels);
      }
    });
  }
};

struct PoolToBins : SameChannels {
  const Index bins;
  explicit PoolToBins(const StoredStep& step)
      : SameChannels(step), bins(step["bins"].integer(1, 32)) {}
  Size size(const Size*) const override { return {bins, bins}; }
  Range bin(Index i, Index size) const { return {i * size / bins, ceil_div((i + 1) * size, bins)}; }
  void run(const OpContext& context) const override {
    const Image image = context.in[0].images();
    for_each_pixel(context, [&](Index y, Index x, float* out) {
      average(image, bin(y, image.height), bin(x, image.width), out);
    });
  }
};

struct ResizeLike : SameChannels {
  explicit ResizeLike(const StoredStep& step) : SameChannels(step) { step.expect_inputs(2); }
  Size size(const Size* in) const override { return in[1]; }
  static double centre(Index i, Index from, Index to) {
    return std::clamp((i + 0.5) * from / to - 0.5, 0.0, from - 1.0);
  }
  void run(const OpContext& context) const override {
    const Image image = context.in[0].images();
    for_each_pixel(context, [&](Index y, Index x, float* out) {
      const double down = centre(y, image.height, context.out.size.height);
      const double across = centre(x, image.width, context.out.size.width);
      std::fill_n(out, image.channels, 0.0f);
      for (Index i = static_cast<Index>(down); i <= std::ceil(down); ++i) {
        for (Index j = static_cast<Index>(across); j <= std::ceil(across); ++j) {
          const double weight = (1 - std::abs(down - i)) * (1 - std::abs(across - j));
          add_scaled(image.at(i, j), static_cast<float>(weight), image.channels, out);
        }
      }
    });
  }
};

struct MapperInput : Operation {
  const Index start, width, groups;
  const bool bias;
  explicit MapperInput(const StoredStep& step)
      : start(step["start"].integer(0, step.channels(0))),
        width(step["width"].integer(0, step.channels(0) - start)),
        groups(step["groups"].integer(1, kMaxChannels)),
        bias(step["bias"].boolean()) {
    require(width % groups == 0, "a mapper's groups do not divide its signal");
    spec = {DataType::kFloat32, width + bias * groups};
  }
  void run(const OpContext& context) const override {
    for_each_pixel(context, [&](Index y, Index x, float* out) {
      const float* in = context.in[0].images().at(y, x) + start;
      const Index runs = bias ? groups : 1, run = width / runs;
      for (Index g = 0; g < runs; ++g) {
        out = std::copy_n(in + g * run, run, out);
        if (bias) *out++ = 1;
      }
    });
  }
};

}  // namespace

std::unique_ptr<Operation> make_generic_op(const StoredStep& step) {
  if (step.name() == "concatenate") return std::make_unique<Concatenate>(step);
  if (step.name() == "add_relu") return std::make_unique<AddRelu>(step);
  if (step.name() == "max_pool") return std::make_unique<MaxPool>(step);
  if (step.name() == "upsample_nearest") return std::make_unique<UpsampleNearest>(step);
  if (step.name() == "average_cells") return std::make_unique<AverageCells>(step);
  if (step.name() == "pool_to_bins") return std::make_unique<PoolToBins>(step);
  if (step.name() == "resize_like") return std::make_unique<ResizeLike>(step);
  if (step.name() == "mapper_input") return std::make_unique<MapperInput>(step);
  return nullptr;
}

}  // namespace hyperseg
