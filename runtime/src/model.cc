#include "model.h"

#include "forks.h"

namespace hyperseg {

// The memory and the threads of one call.
class Model::Lease {
 public:
  explicit Lease(const Model& model, StopCheck stop = {})
      : model_(model), stoppable_(model.pool, stop), watched_(stop.should_stop) {
    if (const std::lock_guard lock(fork_safe_mutex()); !model.idle_.empty())
      own_.splice(own_.begin(), model.idle_, model.idle_.begin());
    if (own_.empty()) own_.emplace_front();
  }
  ~Lease() {
    const std::lock_guard lock(fork_safe_mutex());
    model_.idle_.splice(model_.idle_.begin(), own_);
  }
  Memory& memory() { return own_.front(); }
  const Workers& workers() const {
    if (watched_) return stoppable_;
    return model_.pool;
  }

 private:
  const Model& model_;
  const Stoppable stoppable_;
  const bool watched_;
  std::list<Memory> own_;
  const FlushSubnormals flush_;
};

Model::Model(ModelFile& stored, const Json& json, Index threads)
    : file(std::move(stored)),
      kernels(choose_instruction_set()),
      plan(json["steps"], file, kernels),
      preprocessing(json["input"]),
      pool(threads),
      output_stride(json["output_stride"].integer(1, 64)) {
  const size_t classes = plan.output().channels;
  for (const Json& name : json["class_names"].items(classes, classes))
    class_names.push_back(name.text());
  for (const Json& colour : json["palette"].items(classes, classes)) {
    for (const Json& value : colour.items(3, 3)) palette.push_back(value.integer(0, 255));
  }
  lay_out(preprocessing.size, Lease(*this).memory().layout);  // That checks every step's sizes.
}

void Model::lay_out(Size input, Layout& layout) const {
  plan.lay_out(input, layout);
  const Size out = layout.sizes.back();
  require(Size{out.height * output_stride, out.width * output_stride} == input,
          "its logits do not have the size that it states");
}

Tensor Model::run(const Picture& picture, Fit fit, Lease& lease, double* seconds) const {
  Memory& memory = lease.memory();
  lay_out(fit.canvas, memory.layout);
  char* arena = memory.arena.at_least<char>(memory.layout.bytes);
  fit.rows = memory.picture_axes[0].taps(picture.size.height, fit.content.height);
  fit.columns = memory.picture_axes[1].taps(picture.size.width, fit.content.width);
  const Index rows = picture.size.height == fit.content.height ? 0 : picture.size.height;
  kernels.floats->fit_picture(lease.workers(), picture, fit,
                              memory.between.at_least<uint8_t>(3 * rows * fit.content.width),
                              reinterpret_cast<uint8_t*>(arena));
  return plan.run(lease.workers(), memory.layout, arena, seconds);
}

Model::Pass Model::pass(const Picture& picture, const Fit& fit, Lease& lease) const {
  const Images logits = run(picture, fit, lease).images();
  auto& [rows, columns] = lease.memory().logit_axes;
  return {logits, rows.taps(logits.height, output_stride, fit.content.height, picture.size.height),
          columns.taps(logits.width, output_stride, fit.content.width, picture.size.width)};
}

void Model::predict(const Picture& picture, bool fitted, const Labels& out, StopCheck stop) const {
  Lease lease(*this, stop);
  if (const Size window = preprocessing.window(picture.size); !fitted && window != picture.size)
    return slide(picture, window, lease, out);
  const Fit fit = fitted ? preprocessing.as_it_is(picture.size)
                         : preprocessing.sizes(picture.size, preprocessing.scale_for(picture.size));
  const Pass whole = pass(picture, fit, lease);
  kernels.floats->resize_argmax(lease.workers(), whole.logits, whole.rows, whole.columns, out);
}

void Model::slide(const Picture& picture, Size window, Lease& lease, const Labels& out) const {
  Memory& memory = lease.memory();
  const Workers& workers = lease.workers();
  const Fit fit = preprocessing.sizes(window, preprocessing.scale_for(picture.size));
  auto& [down, across] = memory.window_axes;
  down.lay_out(picture.size.height, window.height, preprocessing.overlap);
  across.lay_out(picture.size.width, window.width, preprocessing.overlap);
  const Index classes = plan.output().channels;
  const Index floats = window.height * classes * picture.size.width;
  if (floats > Index{1} << (sizeof(size_t) > 4 ? 31 : 28)) {
    throw Error(HYPERSEG_TOO_LARGE, "an image of " + describe(picture.size) +
                                        " is too wide for so many classes. Cut it into tiles.");
  }
  const Band band{memory.band.at_least<float>(floats), window.height, classes, picture.size.width};
  workers.run_rows(band.height,
                   [&](Index y) { std::fill_n(band.at(y, 0, 0), classes * band.width, 0.0f); });
  for (Index i = 0; i < down.count(); ++i) {
    for (Index j = 0; j < across.count(); ++j) {
      const Placement place{down.start(i), across.start(j), down.weights(i), across.weights(j)};
      Picture crop = picture;
      crop.data += place.top * picture.stride + place.left * picture.step, crop.size = window;
      const Pass own = pass(crop, fit, lease);
      kernels.floats->add_window(workers, own.logits, own.rows, own.columns, place, band);
    }
    kernels.floats->decide_rows(workers, band, {down.start(i), down.start(i + 1)}, out);
  }
}

void Model::scores(const Picture& picture, float* logits, double* seconds, size_t* bytes,
                   StopCheck stop) const {
  Lease lease(*this, stop);
  const Tensor out = run(picture, preprocessing.as_it_is(picture.size), lease, seconds);
  if (logits) std::copy_n(out.floats(), out.size.pixels() * out.channels, logits);
  if (bytes) *bytes = lease.memory().layout.bytes;
}

}  // namespace hyperseg
