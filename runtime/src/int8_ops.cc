// The operations that the int8 kernels run. hyperseg_jax/ops/int8.py defines them.
#include "packing.h"

namespace hyperseg {
namespace {

Int8Image int8_image(const Tensor& tensor) {
  return {tensor.bytes(), tensor.size, tensor.channels};
}

class QuantiseOp : public Operation {
 public:
  explicit QuantiseOp(const StoredStep& step)
      : gain_(step.weight<float>("gain", {step.channels(0)})),
        zero_point_(step.weight<float>("zero", {step.channels(0)})) {
    spec = {DataType::kInt8, step.channels(0)};
  }
  void run(const OpContext& context) const override {
    context.kernels.int8->quantise(context.executor, context.in[0].floats(), gain_, zero_point_,
                                   int8_image(context.out));
  }

 private:
  const float *gain_, *zero_point_;
};

class DequantiseOp : public Operation {
 public:
  explicit DequantiseOp(const StoredStep& step) {
    spec = {DataType::kFloat32, step.channels(0, DataType::kInt8)};
    scale_ = step.weight<float>("step", {spec.channels});
    zero_point_ = step.weight<float>("zero", {spec.channels});
  }
  void run(const OpContext& context) const override {
    context.kernels.int8->dequantise(context.executor, int8_image(context.in[0]), scale_,
                                     zero_point_, context.out.floats());
  }

 private:
  const float *scale_, *zero_point_;
};

class Int8ConvOp : public Operation {
 public:
  explicit Int8ConvOp(const StoredStep& step)
      : window_(step.dim("layer.kernel", 0, 15), step["stride"].integer(1, 16), step["padding"]) {
    WeightPacker packer(step, storage_);
    const Index inputs = step.channels(0, DataType::kInt8), outputs = step.dim("layer.bias", 0);
    conv_ = {packer.layer("layer", window_.size, inputs, outputs, inputs), window_,
             packer.per_channel<uint8_t>("layer.zeros", inputs)};
    spec = {DataType::kInt8, outputs};
  }
  Size size(const Size* in) const override { return window_.output_size(in[0]); }
  Index workspace_bytes(const Size*, Size out) const override { return conv_.workspace(out); }
  void run(const OpContext& context) const override {
    context.kernels.int8->conv(context.executor, conv_, int8_image(context.in[0]),
                               int8_image(context.out), static_cast<uint8_t*>(context.workspace));
  }

 private:
  PaddedWindow window_;
  std::vector<AlignedBuffer> storage_;
  Int8Conv conv_;
};

class Int8MBConvOp : public Operation {
 public:
  explicit Int8MBConvOp(const StoredStep& step) : geometry_(step, step.dim("depthwise.kernel", 0)) {
    WeightPacker packer(step, storage_);
    const Index stem = geometry_.stem.size;
    const Index inputs = step.channels(0, stem > 1 ? DataType::kRgb8 : DataType::kInt8);
    const Index hidden = step.dim("depthwise.bias", 0), outputs = step.dim("project.bias", 0);
    require(has_int8_depthwise_kernel(geometry_.depthwise),
            "a block's filter has an unknown padding");
    block_.stem = geometry_.stem, block_.hidden = hidden;
    if (step.has("expand.kernel") || hidden != inputs || stem > 1) {
      block_.expand = packer.layer("expand", stem, inputs, hidden, stem * inputs);
      block_.stem_zero_points = step.weight<uint8_t>("expand.zeros", {inputs});
    }
    block_.depthwise = packer.depthwise("depthwise", geometry_.depthwise, hidden);
    if (step.has("gate.squeeze")) {
      const Index squeezed = step.dim("gate.squeeze_bias", 0);
      const auto layer = [&](const std::string& name, Index from, Index to) {
        return Layer{step.weight<float>(name, {from, to}),
                     step.weight<float>(name + "_bias", {to})};
      };
      block_.se = {layer("gate.squeeze", hidden, squeezed),
                   layer("gate.excite", squeezed, hidden),
                   squeezed,
                   packer.per_channel<float>("gate.ratio", hidden),
                   packer.per_channel<uint8_t, int32_t>("gate.zeros", hidden),
                   packer.per_channel<uint8_t, int32_t>("project.zeros", hidden)};
    }
    block_.project = packer.layer("project", 1, hidden, outputs, hidden);
    if (geometry_.residual) {
      require(stem == 1 && inputs == outputs, "a block adds an input of another width");
      block_.residual = packer.per_channel<int32_t>("project.residual", outputs);
    }
    spec = {DataType::kInt8, outputs};
  }
  Size size(const Size* in) const override { return geometry_.output_size(in[0]); }
  Index workspace_bytes(const Size*, Size out) const override { return block_.workspace(out); }
  void run(const OpContext& context) const override {
    context.kernels.int8->mbconv(context.executor, block_, int8_image(context.in[0]),
                                 int8_image(context.out), static_cast<uint8_t*>(context.workspace));
  }

 private:
  MBConvGeometry geometry_;
  std::vector<AlignedBuffer> storage_;
  Int8MBConv block_{};
};

class Int8MetaBlockOp : public Operation {
 public:
  explicit Int8MetaBlockOp(const StoredStep& step) : count_(step.input_count() > 2 ? 3 : 2) {
    step.expect_inputs(count_);
    WeightPacker packer(step, storage_);
    block_.coordinates = step["coordinates"].boolean(), block_.floats = step["floats"].boolean();
    const Index hidden = block_.hidden = step.dim("dw.bias", 0);
    const Index outputs = block_.outputs = step.dim("pw2.bias", 0);
    block_.pw1 = packer.requant("pw1", hidden), block_.dw = packer.requant("dw", hidden);
    block_.pw2 = packer.requant("pw2", outputs);

    // The model concatenates [coordinates, skip, coarser]; the kernel has the coordinates last.
    const Index lead = 2 * block_.coordinates, skip = step.channels(0, DataType::kInt8);
    const Index inputs = lead + skip + (count_ > 2 ? step.channels(1, DataType::kInt8) : 0);
    std::vector<Index> order;
    append(order, {lead, lead + skip}), append(order, {lead + skip, inputs}),
        append(order, {0, lead});
    block_.k_groups = order.size() / 4;
    const uint8_t* stored = step.weight<uint8_t>("pw1.zeros", {inputs});
    uint8_t* zero_points = packer.array<uint8_t>(order.size());
    for (size_t i = 0; i < order.size(); ++i) zero_points[i] = order[i] < 0 ? 0 : stored[order[i]];
    block_.zero_points = zero_points;

    const Index used = hidden * (inputs + 9 + outputs);
    require(step.dim("mapper.bias", 0, 1 << 22) == used, "a mapper does not fit its block");
    std::vector<Index> columns;
    for (Index row = 0; row < hidden; ++row) {
      for (const Index input : order) columns.push_back(input < 0 ? -1 : row * inputs + input);
    }
    Index next = hidden * inputs;
    for (Index row = 0; row < 3 * hidden; ++row, next += 3) append(columns, {next, next + 3});
    for (Index row = 0; row < outputs; ++row, next += hidden)
      append(columns, {next, next + hidden});
    columns.resize(round_up(columns.size(), 4 * kChannelBlock), -1);
    block_.panels = packer.panels(columns, used, step.channels(count_ - 1, DataType::kInt8));
    block_.panel_count = columns.size() / (4 * kChannelBlock);
    spec = {block_.floats ? DataType::kFloat32 : DataType::kInt8, outputs};
  }
  Size size(const Size* in) const override {
    const Size out = decoder_size(in, count_);
    require(out.height > 1 && out.width / in[count_ - 1].width % 4 == 0, "a patch is too small");
    return out;
  }
  void run(const OpContext& context) const override {
    context.kernels.int8->meta_block(context.executor, block_, int8_image(context.in[0]),
                                     count_ > 2 ? int8_image(context.in[1]) : Int8Image{},
                                     int8_image(context.in[count_ - 1]), int8_image(context.out));
  }

 private:
  // Pads the run to whole k-groups.
  static void append(std::vector<Index>& to, Range run) {
    for (Index i = 0; i < round_up(run.size(), 4); ++i)
      to.push_back(i < run.size() ? run.begin + i : -1);
  }

  Index count_;
  std::vector<AlignedBuffer> storage_;
  Int8MetaBlock block_{};
};

}  // namespace

std::unique_ptr<Operation> make_int8_op(const StoredStep& step) {
  if (step.name() == "quantise") return std::make_unique<QuantiseOp>(step);
  if (step.name() == "dequantise") return std::make_unique<DequantiseOp>(step);
  if (step.name() == "int8_conv") return std::make_unique<Int8ConvOp>(step);
  if (step.name() == "int8_mbconv") return std::make_unique<Int8MBConvOp>(step);
  if (step.name() == "int8_meta_block") return std::make_unique<Int8MetaBlockOp>(step);
  return nullptr;
}

}  // namespace hyperseg
