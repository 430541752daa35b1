// EfficientNet's block for inference. Each layer is a kernel and a bias:
//
//   x          [n][height][width][inputs]
//   expand     [inputs][hidden]       empty if the block does not expand
//   depthwise  [size][size][hidden]
//   squeeze    [hidden][squeezed]     empty, like excite, if the block has no gate
//   excite     [squeezed][hidden]
//   project    [hidden][outputs]
//   out        [n][out_height][out_width][outputs]
//
// With `stem_before` of 0 or more, `expand` is the stem: [3 * 3 * inputs][hidden], at stride 2.
//
// The expanded tensor exists only as a ring of rows. The depth-wise output is stored, for one image
// at a time, since the gate depends on all of it. The gate is then folded into the projection's
// weights.
#include "parallel_product.h"
#include "row_ring.h"
#include "windows.h"

namespace hyperseg {

struct Layer {
  const float *kernel, *bias;
  Layer(const Floats& k, const Floats& b)
      : kernel(k.element_count() ? k.typed_data() : nullptr), bias(b.typed_data()) {}
};

struct MBConv {
  Layer expand, depthwise, squeeze, excite;
  Window window, stem;  // Without a stem, its size and stride are 1.
  Activation activation;
  Index hidden, squeezed, height, width;  // The last two are the output's.

  // Expands and filters one chunk of channels over one band and strip. If `totals` is given, the
  // sum of output row y goes to totals[y][hidden].
  void filter(const Image& x, Range channels, Range band, Range strip, float* filtered,
              float* totals) const {
    const Index count = channels.size(), first = channels.begin;
    const Index depth = expand.kernel ? stem.size * stem.size * x.channels : 0;
    const Scratch taps(window.size * window.size * padded(count)), bias(padded(count));
    const Scratch storage(Packed::size(depth, count));
    gather_taps(depthwise.kernel, window.size, hidden, channels, taps);
    const Filter filter{window.size, window.stride,          count,
                        taps,        depthwise.bias + first, activation};
    Packed weights{};
    if (expand.kernel) {
      weights =
          pack({expand.kernel + first, hidden}, depth, count, storage, kBfloat16 && stem.size == 1);
      weights.cols = padded(count);  // The ring holds whole vectors.
      copy_padded(expand.bias + first, count, bias);
    }
    RowRing ring(window, x.height / stem.stride, x.width / stem.stride, strip, count);
    const auto expand_row = [&](Index y, Range columns, float* out) {
      const Output row{out, ring.chunk(), bias, activation};
      if (stem.size > 1) return convolve_row(x, stem, y, columns, weights, row);
      multiply({x.at(y, columns.begin), x.channels}, columns.size(), weights, row);
    };
    for (Index y = band.begin; y < band.end; ++y) {
      float* total = totals ? totals + y * hidden + first : nullptr;
      if (total) std::fill_n(total, count, 0.0f);
      filter_row(expand.kernel ? ring.advance(y, expand_row) : ring.advance(y, x, channels), filter,
                 strip.size(), filtered + (y * width + strip.begin) * hidden + first, hidden,
                 total);
    }
  }

  // Squeeze-excite, from `rows` partial sums of the depth-wise output.
  void make_gate(const float* totals, Index rows, float* gate) const {
    const Scratch mean(padded(hidden)), code(padded(squeezed));
    for (Index c = 0; c < hidden; c += kLanes) {
      Vec sum{};
      for (Index r = 0; r < rows; ++r) sum += load(totals + r * hidden + c, lanes(hidden - c));
      store(mean + c, sum / static_cast<float>(height * width));
    }
    with_activation(activation,
                    [&](auto activate) { dense(mean, hidden, squeeze, squeezed, code, activate); });
    dense(code, squeezed, excite, hidden, gate, [](Vec v) { return sigmoid(v); });
  }

  // One vector times a matrix, which is read once, in the order that it is stored.
  template <typename Finish>
  static void dense(const float* x, Index inputs, Layer layer, Index outputs, float* out,
                    Finish finish) {
    copy_padded(layer.bias, outputs, out);
    for (Index first = 0; first < inputs; first += 8) {
      for (Index c = 0; c < outputs; c += kLanes) {
        Vec sum{};
        for (Index k = first; k < std::min(first + 8, inputs); ++k) {
          sum += x[k] * load(layer.kernel + k * outputs + c, lanes(outputs - c));
        }
        store(out + c, load(out + c) + sum);
      }
    }
    for (Index c = 0; c < outputs; c += kLanes) store(out + c, finish(load(out + c)));
  }
};

ffi::Error mbconv(ffi::ThreadPool pool, Floats x, Floats expand, Floats expand_bias,
                  Floats depthwise, Floats depthwise_bias, Floats squeeze, Floats squeeze_bias,
                  Floats excite, Floats excite_bias, Floats project, Floats project_bias,
                  Result out, int64_t stride, int64_t before, int64_t activation, bool residual,
                  int64_t stem_before) {
  const Images images(x);
  const Window stem = stem_before < 0 ? Window{1, 1, 0} : Window{3, 2, stem_before};
  const Index size = shape<3>(depthwise)[0], hidden = shape<3>(depthwise)[2];
  const Index height = shape<4>(*out)[1], width = shape<4>(*out)[2], outputs = shape<4>(*out)[3];
  const Index squeezed = squeeze_bias.element_count();
  const auto is_layer = [](const Floats& kernel, const Floats& bias, Index from, Index to) {
    return has_shape(kernel, from, to) && has_shape(bias, to);
  };
  REQUIRE(images.valid() && positive(hidden, height, width, outputs) && before >= 0);
  REQUIRE(is_filter(size, stride) && is_activation(activation));
  REQUIRE(expand.element_count()
              ? is_layer(expand, expand_bias, stem.size * stem.size * images.channels, hidden)
              : hidden == images.channels && stem.size == 1);
  REQUIRE(has_shape(depthwise, size, size, hidden) && has_shape(depthwise_bias, hidden));
  REQUIRE(!squeezed || (is_layer(squeeze, squeeze_bias, hidden, squeezed) &&
                        is_layer(excite, excite_bias, squeezed, hidden)));
  REQUIRE(is_layer(project, project_bias, hidden, outputs));
  REQUIRE(has_shape(*out, images.count, height, width, outputs));
  REQUIRE(!residual || has_shape(x, images.count, height, width, outputs));

  const MBConv block{{expand, expand_bias},
                     {depthwise, depthwise_bias},
                     {squeeze, squeeze_bias},
                     {excite, excite_bias},
                     {size, stride, before},
                     stem,
                     Activation{activation},
                     hidden,
                     squeezed,
                     height,
                     width};
  const Workers workers(pool);
  const Index chunks = panel_count(hidden), strips = strip_count(width), pixels = height * width;
  const Index bands = workers.parts(chunks * strips, height / 8);
  const Scratch totals(squeezed ? strips * height * hidden : 0), gate(padded(hidden));
  const LargeScratch between(pixels * hidden);
  if (!between.allocated()) return out_of_memory();
  float* result = writable(out);
  for (Index i = 0; i < images.count; ++i) {
    workers.run(bands * strips * chunks, [&](Index task) {
      const Index strip = task / chunks % strips;
      block.filter(images[i], panel_columns(hidden, task % chunks),
                   part(height, bands, task / chunks / strips), part(width, strips, strip, 8),
                   between, squeezed ? totals + strip * height * hidden : nullptr);
    });
    if (squeezed) block.make_gate(totals, strips * height, gate);
    const Output output{result + i * pixels * outputs,
                        outputs,
                        project_bias.typed_data(),
                        Activation::kNone,
                        {residual ? images[i].data : nullptr, outputs}};
    multiply_all(workers, {1, pixels, hidden, outputs, kBfloat16}, [&](Index) {
      return Product{{between, hidden},
                     {project.typed_data(), outputs},
                     output,
                     squeezed ? gate + 0 : nullptr};
    });
  }
  return ffi::Error::Success();
}

EXPORT_KERNEL(mbconv, "stride", "before", "activation", "residual", "stem_before");

}  // namespace hyperseg
