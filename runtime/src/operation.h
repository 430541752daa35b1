// A step of a plan. Its constructor checks the weights against the inputs' channels, and `size`
// checks the inputs' sizes, so `run` can trust both.
#pragma once

#include <memory>

#include "dispatch.h"
#include "model_file.h"

namespace hyperseg {

constexpr Index kMaxChannels = 16384, kMaxInputs = 8;

// kRgb8 is [height][width][3] bytes, and kFloat32 [height][width][channels].
// kernels/int8/layers.h describes kInt8.
enum class DataType { kRgb8, kFloat32, kInt8 };

struct TensorSpec {
  DataType type;
  Index channels;
};

struct Tensor {
  void* data;
  Size size;
  Index channels;
  float* floats() const { return static_cast<float*>(data); }
  uint8_t* bytes() const { return static_cast<uint8_t*>(data); }
  ImageBatch images() const { return {{floats(), size.height, size.width, channels}, 1}; }
};

struct OpContext {
  const Executor& executor;
  const DispatchTarget& kernels;
  const Tensor* in;
  Tensor out;
  void* workspace;
};

class Operation {
 public:
  virtual ~Operation() = default;
  virtual Size size(const Size* in) const { return in[0]; }
  virtual Index workspace_bytes(const Size* /*in*/, Size /*out*/) const { return 0; }
  virtual void run(const OpContext& context) const = 0;

  TensorSpec spec{};  // The output's.
};

// A step as the file describes it.
class StoredStep {
 public:
  // `budget` is how many more bytes of weights the plan may ask for.
  StoredStep(const Json& json, const ModelFile& file, const DispatchTarget& kernels,
             std::vector<TensorSpec> inputs, Index& budget)
      : kernels(kernels), json_(json), file_(file), inputs_(std::move(inputs)), budget_(budget) {}

  const std::string& name() const { return json_["op"].text(); }
  const Json& operator[](std::string_view option) const { return json_["options"][option]; }
  const Json* option(std::string_view name) const { return json_["options"].find(name); }
  Activation activation() const {
    return Activation{(*this)["activation"].choice({"none", "relu", "relu6", "silu"})};
  }

  Index input_count() const { return inputs_.size(); }
  void expect_inputs(Index count) const {
    require(input_count() == count, "a step has a wrong number of inputs");
  }
  const TensorSpec& input(Index i) const {
    require(i < input_count(), "a step has too few inputs");
    return inputs_[i];
  }
  Index channels(Index i, DataType type = DataType::kFloat32) const {
    require(input(i).type == type, "a step has an input of a wrong type");
    return inputs_[i].channels;
  }

  bool has(const std::string& weight) const { return json_["weights"].find(weight); }
  // The length of an axis of a weight, from 1 to `limit`.
  Index dim(const std::string& weight, size_t axis, Index limit = kMaxChannels) const {
    const auto& shape = tensor(weight).shape;
    if (axis >= shape.size() || shape[axis] < 1 || shape[axis] > limit) throw_mismatch(weight);
    return shape[axis];
  }
  template <typename T>
  const T* weight(const std::string& name, const std::vector<Index>& shape) const {
    const char* dtype = std::is_same_v<T, float>     ? "F32"
                        : std::is_same_v<T, int32_t> ? "I32"
                        : std::is_same_v<T, int8_t>  ? "I8"
                                                     : "U8";
    const StoredTensor& found = tensor(name);
    if (found.dtype != dtype || found.shape != shape) throw_mismatch(name);
    charge(found.bytes);
    return static_cast<const T*>(found.data);
  }

  void charge(Index bytes) const {
    require((budget_ -= bytes) >= 0, "its steps need far more memory than its weights");
  }

  const DispatchTarget& kernels;

 private:
  const StoredTensor& tensor(const std::string& weight) const {
    return file_.tensor(json_["weights"][weight].text());
  }
  [[noreturn]] void throw_mismatch(const std::string& weight) const {
    damaged(in_quotes(weight) + " does not fit its step, " + in_quotes(name()));
  }

  const Json& json_;
  const ModelFile& file_;
  std::vector<TensorSpec> inputs_;
  Index& budget_;
};

// A window with the padding after it, which only decides the output's size.
struct PaddedWindow : ConvWindow {
  Index pad_after;

  PaddedWindow(Index size, Index stride, Index pad_before, Index pad_after)
      : ConvWindow{size, stride, pad_before}, pad_after(pad_after) {}
  PaddedWindow(Index size, Index stride, const Json& padding)
      : PaddedWindow(size, stride, padding.items(2, 2)[0].integer(0, size - 1),
                     padding.items(2, 2)[1].integer(0, size - 1)) {}

  Size output_size(Size in) const {
    const Index spare = pad_before + pad_after - size;
    require(std::min(in.height, in.width) + spare >= 0, "a window is larger than its input");
    return {(in.height + spare) / stride + 1, (in.width + spare) / stride + 1};
  }
};

// The geometry of EfficientNet's block in either precision.
struct MBConvGeometry {
  PaddedWindow stem, depthwise;
  bool residual;

  MBConvGeometry(const StoredStep& step, Index size)
      : stem(step.option("stem_padding") ? PaddedWindow(3, 2, step["stem_padding"])
                                         : PaddedWindow(1, 1, 0, 0)),
        depthwise(size, step["stride"].integer(1, 2), step["padding"]),
        residual(step["residual"].boolean()) {
    require(has_depthwise_kernel(size, depthwise.stride), "a block's filter has an unknown size");
  }

  Size output_size(Size in) const {
    const Size expanded = stem.output_size(in), out = depthwise.output_size(expanded);
    require(expanded == Size{in.height / stem.stride, in.width / stem.stride} &&
                (!residual || out == in),
            "a block does not fit its input's size");
    return out;
  }
};

// The size of a decoder block's output. Its inputs are a skip, perhaps a coarser block, and a
// signal.
inline Size decoder_size(const Size* in, Index inputs) {
  const Size out = in[0], grid = in[inputs - 1];
  require(out.height % grid.height == 0 && out.width % grid.width == 0 &&
              (inputs == 2 || Size{2 * in[1].height, 2 * in[1].width} == out),
          "a decoder block's inputs do not fit one another");
  return out;
}

// Each gives null for a step of another kind.
std::unique_ptr<Operation> make_float32_op(const StoredStep& step);
std::unique_ptr<Operation> make_generic_op(const StoredStep& step);
std::unique_ptr<Operation> make_int8_op(const StoredStep& step);

}  // namespace hyperseg
