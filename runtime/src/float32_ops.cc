// The operations that the float32 kernels run.
#include "operation.h"

namespace hyperseg {
namespace {

class NormaliseOp : public Operation {
 public:
  explicit NormaliseOp(const StoredStep& step)
      : mean_(step.weight<float>("mean", {3})), gain_(step.weight<float>("gain", {3})) {
    spec = {DataType::kFloat32, step.channels(0, DataType::kRgb8)};
  }
  void run(const OpContext& context) const override {
    context.kernels.float32->normalise(context.executor, context.in[0].bytes(), context.out.size,
                                       mean_, gain_, context.out.floats());
  }

 private:
  const float *mean_, *gain_;
};

class ConvOp : public Operation {
 public:
  explicit ConvOp(const StoredStep& step)
      : window_(step.dim("kernel", 0, 15), step["stride"].integer(1, 16), step["padding"]) {
    const Index inputs = step.channels(0), outputs = step.dim("bias", 0);
    const Layer layer{step.weight<float>("kernel", {window_.size, window_.size, inputs, outputs}),
                      step.weight<float>("bias", {outputs})};
    conv_ = {layer, window_, inputs, outputs, step.activation()};
    spec = {DataType::kFloat32, outputs};
  }
  Size size(const Size* in) const override { return window_.output_size(in[0]); }
  Index workspace_bytes(const Size* in, Size out) const override {
    return 4 * conv_.workspace(in[0], out);
  }
  void run(const OpContext& context) const override {
    context.kernels.float32->conv(context.executor, conv_, context.in[0].images(), context.out.size,
                                  context.out.floats(), static_cast<float*>(context.workspace));
  }

 private:
  PaddedWindow window_;
  Conv conv_;
};

class MBConvOp : public Operation {
 public:
  explicit MBConvOp(const StoredStep& step) : geometry_(step, step.dim("kernels.depthwise", 0)) {
    const auto layer = [&](const std::string& name, Index size, Index from, Index to) {
      return Layer{step.weight<float>("kernels." + name, {size, size, from, to}),
                   step.weight<float>("biases." + name, {to})};
    };
    const Index inputs = step.channels(0), hidden = step.dim("biases.depthwise", 0);
    block_.window = geometry_.depthwise, block_.stem = geometry_.stem;
    block_.activation = step.activation(), block_.residual = geometry_.residual;
    block_.hidden = hidden, block_.outputs = step.dim("biases.project", 0);
    if (step.has("kernels.expand") || hidden != inputs || block_.stem.size > 1)
      block_.expand = layer("expand", block_.stem.size, inputs, hidden);
    block_.depthwise = layer("depthwise", block_.window.size, 1, hidden);
    if (step.has("kernels.squeeze")) {
      block_.squeezed = step.dim("biases.squeeze", 0);
      block_.squeeze = layer("squeeze", 1, hidden, block_.squeezed);
      block_.excite = layer("excite", 1, block_.squeezed, hidden);
    }
    block_.project = layer("project", 1, hidden, block_.outputs);
    require(!block_.residual || inputs == block_.outputs, "a block adds an input of another width");
    spec = {DataType::kFloat32, block_.outputs};
  }
  Size size(const Size* in) const override { return geometry_.output_size(in[0]); }
  Index workspace_bytes(const Size*, Size out) const override { return 4 * block_.workspace(out); }
  void run(const OpContext& context) const override {
    context.kernels.float32->mbconv(context.executor, block_, context.in[0].images(),
                                    context.out.size, context.out.floats(),
                                    static_cast<float*>(context.workspace));
  }

 private:
  MBConvGeometry geometry_;
  MBConv block_{};
};

class MetaBlockOp : public Operation {
 public:
  explicit MetaBlockOp(const StoredStep& step) : count_(step.input_count() > 2 ? 3 : 2) {
    step.expect_inputs(count_);
    const Json& shape = step["shape"];
    const Index signal = step.channels(count_ - 1);
    block_.coordinates = shape["coordinates"].boolean();
    block_.inputs = 2 * block_.coordinates + step.channels(0) + (count_ > 2 ? step.channels(1) : 0);
    block_.hidden = shape["hidden"].integer(0, kMaxChannels);
    block_.outputs = shape["outputs"].integer(1, kMaxChannels);
    block_.hidden_halo = shape["halo"].choice({"input", "hidden"}) && block_.hidden;
    block_.fan_in = step.dim("mapper", 2), block_.columns = step.dim("mapper", 3, 1 << 28);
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
    spec = {DataType::kFloat32, block_.outputs};
  }
  Size size(const Size* in) const override {
    require(!block_.hidden || std::min(in[0].height, in[0].width) > 1, "a block has no halo");
    return decoder_size(in, count_);
  }
  Index workspace_bytes(const Size* in, Size out) const override {
    return 4 * block_.workspace(out, in[count_ - 1]);
  }
  void run(const OpContext& context) const override {
    context.kernels.float32->meta_block(context.executor, block_, context.in[0].images(),
                                        context.in[1].images(), context.in[count_ - 1].images(),
                                        context.out.floats(),
                                        static_cast<float*>(context.workspace));
  }

 private:
  Index count_;
  MetaBlock block_{};
};

}  // namespace

std::unique_ptr<Operation> make_float32_op(const StoredStep& step) {
  if (step.name() == "normalise") return std::make_unique<NormaliseOp>(step);
  if (step.name() == "conv") return std::make_unique<ConvOp>(step);
  if (step.name() == "mbconv") return std::make_unique<MBConvOp>(step);
  if (step.name() == "meta_block") return std::make_unique<MetaBlockOp>(step);
  return nullptr;
}

}  // namespace hyperseg
