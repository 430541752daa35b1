// Binds the kernels that the runtime shares. kernels/layers.h has their weights' layouts; a layer
// that is left out is an empty buffer.
#include "binding.h"
#include "kernels/float32/conv.h"
#include "kernels/float32/mbconv.h"
#include "kernels/float32/meta_block.h"
#include "kernels/float32/resize_argmax.h"

namespace hyperseg::binding {

inline Layer layer_in(const Floats& kernel, const Floats& bias) {
  return {kernel.element_count() ? kernel.typed_data() : nullptr, bias.typed_data()};
}

ffi::Error conv(ffi::ThreadPool pool, Floats x, Floats kernel, Floats bias, Result out,
                int64_t stride, int64_t before, int64_t activation) {
  const ImageBatch images = images_in(x);
  const Index n = images.count, size = shape<4>(kernel)[0];
  const Index height = shape<4>(*out)[1], width = shape<4>(*out)[2], outputs = shape<4>(*out)[3];
  REQUIRE(images.valid() && positive(size, stride, height, width, outputs) && before >= 0);
  REQUIRE(has_shape(kernel, size, size, images.channels, outputs) && has_shape(bias, outputs));
  REQUIRE(has_shape(*out, n, height, width, outputs) && is_activation(activation));

  const Conv layer{layer_in(kernel, bias),
                   {size, stride, before},
                   images.channels,
                   outputs,
                   Activation{activation}};
  const Workspace workspace(layer.workspace(images.size(), {height, width}));
  if (!workspace.allocated()) return out_of_memory();
  HYPERSEG_ISA::conv(XlaExecutor(pool), layer, images, {height, width}, writable(out), workspace);
  return ffi::Error::Success();
}

ffi::Error mbconv(ffi::ThreadPool pool, Floats x, Floats expand, Floats expand_bias,
                  Floats depthwise, Floats depthwise_bias, Floats squeeze, Floats squeeze_bias,
                  Floats excite, Floats excite_bias, Floats project, Floats project_bias,
                  Result out, int64_t stride, int64_t before, int64_t activation, bool residual,
                  int64_t stem_before) {
  const ImageBatch images = images_in(x);
  const ConvWindow stem = stem_before < 0 ? ConvWindow{1, 1, 0} : ConvWindow{3, 2, stem_before};
  const Index size = shape<3>(depthwise)[0], hidden = shape<3>(depthwise)[2];
  const Index height = shape<4>(*out)[1], width = shape<4>(*out)[2], outputs = shape<4>(*out)[3];
  const Index squeezed = squeeze_bias.element_count();
  const auto is_layer = [](const Floats& kernel, const Floats& bias, Index from, Index to) {
    return has_shape(kernel, from, to) && has_shape(bias, to);
  };
  REQUIRE(images.valid() && positive(hidden, height, width, outputs) && before >= 0);
  REQUIRE(has_depthwise_kernel(size, stride) && is_activation(activation));
  REQUIRE(expand.element_count()
              ? is_layer(expand, expand_bias, stem.size * stem.size * images.channels, hidden)
              : hidden == images.channels && stem.size == 1);
  REQUIRE(has_shape(depthwise, size, size, hidden) && has_shape(depthwise_bias, hidden));
  REQUIRE(!squeezed || (is_layer(squeeze, squeeze_bias, hidden, squeezed) &&
                        is_layer(excite, excite_bias, squeezed, hidden)));
  REQUIRE(is_layer(project, project_bias, hidden, outputs));
  REQUIRE(has_shape(*out, images.count, height, width, outputs));
  REQUIRE(!residual || has_shape(x, images.count, height, width, outputs));

  const MBConv layer{layer_in(expand, expand_bias),
                     layer_in(depthwise, depthwise_bias),
                     layer_in(squeeze, squeeze_bias),
                     layer_in(excite, excite_bias),
                     layer_in(project, project_bias),
                     {size, stride, before},
                     stem,
                     Activation{activation},
                     hidden,
                     squeezed,
                     outputs,
                     residual};
  const Workspace workspace(layer.workspace({height, width}));
  if (!workspace.allocated()) return out_of_memory();
  HYPERSEG_ISA::mbconv(XlaExecutor(pool), layer, images, {height, width}, writable(out), workspace);
  return ffi::Error::Success();
}

ffi::Error meta_block(ffi::ThreadPool pool, Floats skip, Floats coarser, Floats signal,
                      Floats mapper, Floats pw1_bias, Floats dw_bias, Floats pw2_bias, Result out,
                      int64_t start, bool coordinates, bool hidden_halo) {
  const ImageBatch skips = images_in(skip), coarse = images_in(coarser), cells = images_in(signal);
  const Index n = skips.count, height = skips.height, width = skips.width;
  const Index previous = coarser.element_count() ? coarse.channels : 0;
  const Index hidden = dw_bias.element_count(), outputs = shape<4>(*out)[3];
  const Index fan_in = shape<2>(mapper)[0], columns = shape<2>(mapper)[1];
  const MetaBlock layer{mapper.typed_data(),
                        fan_in,
                        columns,
                        start,
                        pw1_bias.typed_data(),
                        dw_bias.typed_data(),
                        pw2_bias.typed_data(),
                        2 * coordinates + skips.channels + previous,
                        hidden,
                        outputs,
                        coordinates,
                        hidden_halo};
  REQUIRE(skips.valid() && cells.valid() && cells.count == n && positive(outputs, fan_in));
  REQUIRE(height % cells.height == 0 && width % cells.width == 0);
  REQUIRE(hidden ? height > 1 && width > 1 : !hidden_halo);
  REQUIRE(!previous ||
          (has_shape(coarser, n, height / 2, width / 2, previous) && (height | width) % 2 == 0));
  REQUIRE(cells.channels % fan_in == 0 && columns % (cells.channels / fan_in) == 0);
  REQUIRE(start >= 0 && start + layer.weights() <= columns);
  REQUIRE(has_shape(pw1_bias, hidden ? hidden : outputs) &&
          (!hidden || has_shape(pw2_bias, outputs)));
  REQUIRE(has_shape(*out, n, height, width, outputs));

  const Workspace workspace(n * layer.workspace(skips.size(), cells.size()));
  if (!workspace.allocated()) return out_of_memory();
  HYPERSEG_ISA::meta_block(XlaExecutor(pool), layer, skips, coarse, cells, writable(out),
                           workspace);
  return ffi::Error::Success();
}

// `out` is uint8 or int32.
ffi::Error resize_argmax(ffi::ThreadPool pool, Floats logits, Ints first_row, Floats row_weights,
                         Ints first_column, Floats column_weights,
                         ffi::Result<ffi::AnyBuffer> out) {
  const ImageBatch images = images_in(logits);
  const Index height = shape<1>(first_row)[0], width = shape<1>(first_column)[0];
  const bool bytes = out->element_type() == ffi::U8;
  REQUIRE(images.valid() && positive(height, width) &&
          has_shape(*out, images.count, height, width));
  REQUIRE(has_shape(row_weights, height, 3) && has_shape(column_weights, width, 3));
  REQUIRE(bytes ? images.channels <= 256 : out->element_type() == ffi::S32);

  const Labels labels{bytes ? out->typed_data<uint8_t>() : nullptr,
                      bytes ? nullptr : out->typed_data<int32_t>(), nullptr};
  HYPERSEG_ISA::resize_argmax(
      XlaExecutor(pool), images, {first_row.typed_data(), row_weights.typed_data(), height},
      {first_column.typed_data(), column_weights.typed_data(), width}, labels);
  return ffi::Error::Success();
}

EXPORT_KERNEL(conv, "stride", "before", "activation");
EXPORT_KERNEL(mbconv, "stride", "before", "activation", "residual", "stem_before");
EXPORT_KERNEL(meta_block, "start", "coordinates", "hidden_halo");
EXPORT_KERNEL(resize_argmax);

}  // namespace hyperseg::binding
