// The steps that the int8 kernels run. hyperseg_jax/ops/integer.py defines them.
#include "packing.h"

namespace hyperseg {
namespace {

Tiles tiles(const Tensor& tensor) { return {tensor.bytes(), tensor.size, tensor.channels}; }

class QuantiseStep : public Operation {
 public:
  explicit QuantiseStep(const StoredStep& step)
      : gain_(step.weight<float>("gain", {step.channels(0)})),
        zero_(step.weight<float>("zero", {step.channels(0)})) {
    form = {Type::kBytes, step.channels(0)};
  }
  void run(const Call& call) const override {
    call.kernels.bytes->quantise(call.workers, call.in[0].floats(), gain_, zero_, tiles(call.out));
  }

 private:
  const float *gain_, *zero_;
};

class DequantiseStep : public Operation {
 public:
  explicit DequantiseStep(const StoredStep& step) {
    form = {Type::kFloats, step.channels(0, Type::kBytes)};
    step_ = step.weight<float>("step", {form.channels});
    zero_ = step.weight<float>("zero", {form.channels});
  }
  void run(const Call& call) const override {
    call.kernels.bytes->dequantise(call.workers, tiles(call.in[0]), step_, zero_,
                                   call.out.floats());
  }

 private:
  const float *step_, *zero_;
};

class ConvStep : public Operation {
 public:
  explicit ConvStep(const StoredStep& step)
      : window_(step.side("layer.kernel", 0, 15), step["stride"].integer(1, 16), step["padding"]) {
    Packer packer(step, storage_);
    const Index inputs = step.channels(0, Type::kBytes), outputs = step.side("layer.bias", 0);
    conv_ = {packer.layer("layer", window_.size, inputs, outputs, inputs), window_,
             packer.per_channel<uint8_t>("layer.zeros", inputs)};
    form = {Type::kBytes, outputs};
  }
  Size size(const Size* in) const override { return window_.over(in[0]); }
  Index workspace_bytes(const Size*, Size out) const override { return conv_.workspace(out); }
  void run(const Call& call) const override {
    call.kernels.bytes->conv(call.workers, conv_, tiles(call.in[0]), tiles(call.out),
                             static_cast<uint8_t*>(call.workspace));
  }

 private:
  PaddedWindow window_;
  std::vector<Block> storage_;
  ByteConv conv_;
};

class MBConvStep : public Operation {
 public:
  explicit MBConvStep(const StoredStep& step) : windows_(step, step.side("depthwise.kernel", 0)) {
    Packer packer(step, storage_);
    const Index stem = windows_.stem.size;
    const Index inputs = step.channels(0, stem > 1 ? Type::kPicture : Type::kBytes);
    const Index hidden = step.side("depthwise.bias", 0), outputs = step.side("project.bias", 0);
    require(is_byte_filter(windows_.filter), "a block's filter has an unknown padding");
    block_.stem = windows_.stem, block_.hidden = hidden;
    if (step.has("expand.kernel") || hidden != inputs || stem > 1) {
      block_.expand = packer.layer("expand", stem, inputs, hidden, stem * inputs);
      block_.stem_zeros = step.weight<uint8_t>("expand.zeros", {inputs});
    }
    block_.depthwise = packer.filter("depthwise", windows_.filter, hidden);
    if (step.has("gate.squeeze")) {
      const Index squeezed = step.side("gate.squeeze_bias", 0);
      const auto layer = [&](const std::string& name, Index from, Index to) {
        return Layer{step.weight<float>(name, {from, to}),
                     step.weight<float>(name + "_bias", {to})};
      };
      block_.gate = {layer("gate.squeeze", hidden, squeezed),
                     layer("gate.excite", squeezed, hidden),
                     squeezed,
                     packer.per_channel<float>("gate.ratio", hidden),
                     packer.per_channel<uint8_t, int32_t>("gate.zeros", hidden),
                     packer.per_channel<uint8_t, int32_t>("project.zeros", hidden)};
    }
    block_.project = packer.layer("project", 1, hidden, outputs, hidden);
    if (windows_.residual) {
      require(stem == 1 && inputs == outputs, "a block adds an input of another width");
      block_.residual = packer.per_channel<int32_t>("project.residual", outputs);
    }
    form = {Type::kBytes, outputs};
  }
  Size size(const Size* in) const override { return windows_.over(in[0]); }
  Index workspace_bytes(const Size*, Size out) const override { return block_.workspace(out); }
  void run(const Call& call) const override {
    call.kernels.bytes->mbconv(call.workers, block_, tiles(call.in[0]), tiles(call.out),
                               static_cast<uint8_t*>(call.workspace));
  }

 private:
  BlockWindows windows_;
  std::vector<Block> storage_;
  ByteMBConv block_{};
};

class MetaBlockStep : public Operation {
 public:
  explicit MetaBlockStep(const StoredStep& step) : count_(step.input_count() > 2 ? 3 : 2) {
    step.expect_inputs(count_);
    Packer packer(step, storage_);
    block_.coordinates = step["coordinates"].boolean(), block_.floats = step["floats"].boolean();
    const Index hidden = block_.hidden = step.side("dw.bias", 0);
    const Index outputs = block_.outputs = step.side("pw2.bias", 0);
    block_.pw1 = packer.finish("pw1", hidden), block_.dw = packer.finish("dw", hidden);
    block_.pw2 = packer.finish("pw2", outputs);

    // The model joins [coordinates, skip, coarser]; the kernel has the coordinates last.
    const Index lead = 2 * block_.coordinates, skip = step.channels(0, Type::kBytes);
    const Index inputs = lead + skip + (count_ > 2 ? step.channels(1, Type::kBytes) : 0);
    std::vector<Index> order;
    append(order, {lead, lead + skip}), append(order, {lead + skip, inputs}),
        append(order, {0, lead});
    block_.steps = order.size() / 4;
    const uint8_t* stored = step.weight<uint8_t>("pw1.zeros", {inputs});
    uint8_t* zeros = packer.array<uint8_t>(order.size());
    for (size_t i = 0; i < order.size(); ++i) zeros[i] = order[i] < 0 ? 0 : stored[order[i]];
    block_.zeros = zeros;

    const Index used = hidden * (inputs + 9 + outputs);
    require(step.side("mapper.bias", 0, 1 << 22) == used, "a mapper does not fit its block");
    std::vector<Index> columns;
    for (Index row = 0; row < hidden; ++row) {
      for (const Index input : order) columns.push_back(input < 0 ? -1 : row * inputs + input);
    }
    Index next = hidden * inputs;
    for (Index row = 0; row < 3 * hidden; ++row, next += 3) append(columns, {next, next + 3});
    for (Index row = 0; row < outputs; ++row, next += hidden)
      append(columns, {next, next + hidden});
    columns.resize(round_up(columns.size(), 4 * kBlock), -1);
    block_.panels = packer.panels(columns, used, step.channels(count_ - 1, Type::kBytes));
    block_.panel_count = columns.size() / (4 * kBlock);
    form = {block_.floats ? Type::kFloats : Type::kBytes, outputs};
  }
  Size size(const Size* in) const override {
    const Size out = decoder_size(in, count_);
    require(out.height > 1 && out.width / in[count_ - 1].width % 4 == 0, "a patch is too small");
    return out;
  }
  void run(const Call& call) const override {
    call.kernels.bytes->meta_block(call.workers, block_, tiles(call.in[0]),
                                   count_ > 2 ? tiles(call.in[1]) : Tiles{},
                                   tiles(call.in[count_ - 1]), tiles(call.out));
  }

 private:
  // Pads the run to whole steps.
  static void append(std::vector<Index>& to, Range run) {
    for (Index i = 0; i < round_up(run.size(), 4); ++i)
      to.push_back(i < run.size() ? run.begin + i : -1);
  }

  Index count_;
  std::vector<Block> storage_;
  ByteMetaBlock block_{};
};

}  // namespace

std::unique_ptr<Operation> make_int8_layer(const StoredStep& step) {
  if (step.name() == "quantise") return std::make_unique<QuantiseStep>(step);
  if (step.name() == "dequantise") return std::make_unique<DequantiseStep>(step);
  if (step.name() == "int8_conv") return std::make_unique<ConvStep>(step);
  if (step.name() == "int8_mbconv") return std::make_unique<MBConvStep>(step);
  if (step.name() == "int8_meta_block") return std::make_unique<MetaBlockStep>(step);
  return nullptr;
}

}  // namespace hyperseg
