// The steps that the float32 kernels run.
#include "operation.h"

namespace hyperseg {
namespace {

class NormaliseStep : public Operation {
 public:
  explicit NormaliseStep(const StoredStep& step)
      : mean_(step.weight<float>("mean", {3})), gain_(step.weight<float>("gain", {3})) {
    form = {Type::kFloats, step.channels(0, Type::kPicture)};
  }
  void run(const Call& call) const override {
    call.kernels.floats->normalise(call.workers, call.in[0].bytes(), call.out.size, mean_, gain_,
                                   call.out.floats());
  }

 private:
  const float *mean_, *gain_;
};

class ConvStep : public Operation {
 public:
  explicit ConvStep(const StoredStep& step)
      : window_(step.side("kernel", 0, 15), step["stride"].integer(1, 16), step["padding"]) {
    const Index inputs = step.channels(0), outputs = step.side("bias", 0);
    const Layer layer{step.weight<float>("kernel", {window_.size, window_.size, inputs, outputs}),
                      step.weight<float>("bias", {outputs})};
    conv_ = {layer, window_, inputs, outputs, step.activation()};
    form = {Type::kFloats, outputs};
  }
  Size size(const Size* in) const override { return window_.over(in[0]); }
  Index workspace_bytes(const Size* in, Size out) const override {
    return 4 * conv_.workspace(in[0], out);
  }
  void run(const Call& call) const override {
    call.kernels.floats->conv(call.workers, conv_, call.in[0].images(), call.out.size,
                              call.out.floats(), static_cast<float*>(call.workspace));
  }

 private:
  PaddedWindow window_;
  Conv conv_;
};

class MBConvStep : public Operation {
 public:
  explicit MBConvStep(const StoredStep& step) : windows_(step, step.side("kernels.depthwise", 0)) {
    const auto layer = [&](const std::string& name, Index size, Index from, Index to) {
      return Layer{step.weight<float>("kernels." + name, {size, size, from, to}),
                   step.weight<float>("biases." + name, {to})};
    };
    const Index inputs = step.channels(0), hidden = step.side("biases.depthwise", 0);
    block_.window = windows_.filter, block_.stem = windows_.stem;
    block_.activation = step.activation(), block_.residual = windows_.residual;
    block_.hidden = hidden, block_.outputs = step.side("biases.project", 0);
    if (step.has("kernels.expand") || hidden != inputs || block_.stem.size > 1)
      block_.expand = layer("expand", block_.stem.size, inputs, hidden);
    block_.depthwise = layer("depthwise", block_.window.size, 1, hidden);
    if (step.has("kernels.squeeze")) {
      block_.squeezed = step.side("biases.squeeze", 0);
      block_.squeeze = layer("squeeze", 1, hidden, block_.squeezed);
      block_.excite = layer("excite", 1, block_.squeezed, hidden);
    }
    block_.project = layer("project", 1, hidden, block_.outputs);
    require(!block_.residual || inputs == block_.outputs, "a block adds an input of another width");
    form = {Type::kFloats, block_.outputs};
  }
  Size size(const Size* in) const override { return windows_.over(in[0]); }
  Index workspace_bytes(const Size*, Size out) const override { return 4 * block_.workspace(out); }
  void run(const Call& call) const override {
    call.kernels.floats->mbconv(call.workers, block_, call.in[0].images(), call.out.size,
                                call.out.floats(), static_cast<float*>(call.workspace));
  }

 private:
  BlockWindows windows_;
  MBConv block_{};
};

class MetaBlockStep : public Operation {
 public:
  explicit MetaBlockStep(const StoredStep& step) : count_(step.input_count() > 2 ? 3 : 2) {
    step.expect_inputs(count_);
    const Json& shape = step["shape"];
    const Index signal = step.channels(count_ - 1);
    block_.coordinates = shape["coordinates"].boolean();
    block_.inputs = 2 * block_.coordinates + step.channels(0) + (count_ > 2 ? step.channels(1) : 0);
    block_.hidden = shape["hidden"].integer(0, kMostChannels);
    block_.outputs = shape["outputs"].integer(1, kMostChannels);
    block_.hidden_halo = shape["halo"].choice({"input", "hidden"}) && block_.hidden;
    block_.fan_in = step.side("mapper", 2), block_.columns = step.side("mapper", 3, 1 << 28);
    block_.start = shape["start"].integer(0, block_.columns - block_.weights());
    block_.mapper = step.weight<float>("mapper", {1, 1, block_.fan_in, block_.columns});
    require(signal % block_.fan_in == 0 && block_.columns % (signal / block_.fan_in) == 0,
            "a mapper does not fit its signal");
    const Index first = block_.hidden ? block_.hidden : block_.outputs;
    block_.pw1_bias = step.weight<float>("biases.pw1", {first});
    if (block_.hidden) {
      block_.dw_bias = step.weight<float>("biases.dw", {block_.hidden});
      block_.pw2_bias = step.weight<float>("biases.pw2", {block_.outputs});
    }
    form = {Type::kFloats, block_.outputs};
  }
  Size size(const Size* in) const override {
    require(!block_.hidden || std::min(in[0].height, in[0].width) > 1, "a block has no halo");
    return decoder_size(in, count_);
  }
  Index workspace_bytes(const Size* in, Size out) const override {
    return 4 * block_.workspace(out, in[count_ - 1]);
  }
  void run(const Call& call) const override {
    call.kernels.floats->meta_block(call.workers, block_, call.in[0].images(), call.in[1].images(),
                                    call.in[count_ - 1].images(), call.out.floats(),
                                    static_cast<float*>(call.workspace));
  }

 private:
  Index count_;
  MetaBlock block_{};
};

}  // namespace

std::unique_ptr<Operation> make_float_layer(const StoredStep& step) {
  if (step.name() == "normalise") return std::make_unique<NormaliseStep>(step);
  if (step.name() == "conv") return std::make_unique<ConvStep>(step);
  if (step.name() == "mbconv") return std::make_unique<MBConvStep>(step);
  if (step.name() == "meta_block") return std::make_unique<MetaBlockStep>(step);
  return nullptr;
}

}  // namespace hyperseg
