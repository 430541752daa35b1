#include "model.h"

#include "forks.h"

namespace hyperseg {

// The memory and the threads of one call.
class Model::MemoryLease {
 public:
  explicit MemoryLease(const Model& model, StopCheck stop = {})
      : model_(model), stoppable_(model.pool, stop), watched_(stop.should_stop) {
    if (const std::lock_guard lock(fork_safe_mutex()); !model.idle_.empty())
      own_.splice(own_.begin(), model.idle_, model.idle_.begin());
    if (own_.empty()) own_.emplace_front();
  }
  ~MemoryLease() {
    const std::lock_guard lock(fork_safe_mutex());
    model_.idle_.splice(model_.idle_.begin(), own_);
  }
  Memory& memory() { return own_.front(); }
  const Executor& executor() const {
    if (watched_) return stoppable_;
    return model_.pool;
  }

 private:
  const Model& model_;
  const StoppableExecutor stoppable_;
  const bool watched_;
  std::list<Memory> own_;
  const FlushSubnormals flush_;
};

Model::Model(ModelFile& stored, const Json& json, Index threads)
    : file(std::move(stored)),
      kernels(select_dispatch_target()),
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
  // This checks every step's sizes.
  plan_memory(preprocessing.size, MemoryLease(*this).memory().layout);
}

void Model::plan_memory(Size input, ArenaLayout& layout) const {
  plan.plan_memory(input, layout);
  const Size out = layout.sizes.back();
  require(Size{out.height * output_stride, out.width * output_stride} == input,
          "its logits do not have the size that it states");
}

Tensor Model::run(const Bitmap& bitmap, ResizePad resize, MemoryLease& lease, Smoother* smoother,
                  double* seconds) const {
  Memory& memory = lease.memory();
  plan_memory(resize.canvas, memory.layout);
  char* arena = memory.arena.ensure<char>(memory.layout.bytes);
  resize.rows = memory.bitmap_axes[0].taps(bitmap.size.height, resize.content.height);
  resize.columns = memory.bitmap_axes[1].taps(bitmap.size.width, resize.content.width);
  const Index rows = bitmap.size.height == resize.content.height ? 0 : bitmap.size.height;
  kernels.float32->resize_and_pad(
      lease.executor(), bitmap, resize,
      memory.intermediate.ensure<uint8_t>(3 * rows * resize.content.width),
      reinterpret_cast<uint8_t*>(arena));
  if (smoother)
    smoother->look(*kernels.float32, lease.executor(), reinterpret_cast<uint8_t*>(arena),
                   output_stride);
  return plan.run(lease.executor(), memory.layout, arena, seconds);
}

Model::Forward Model::forward(const Bitmap& bitmap, const ResizePad& resize, MemoryLease& lease,
                              Smoother* smoother) const {
  ImageBatch logits = run(bitmap, resize, lease, smoother).images();
  if (smoother) logits = smoother->smooth(*kernels.float32, lease.executor(), logits);
  auto& [rows, columns] = lease.memory().logit_axes;
  return {logits,
          rows.taps(logits.height, output_stride, resize.content.height, bitmap.size.height),
          columns.taps(logits.width, output_stride, resize.content.width, bitmap.size.width)};
}

void Model::predict(const Bitmap& bitmap, bool fitted, const Labels& out, StopCheck stop,
                    Smoother* smoother) const {
  MemoryLease lease(*this, stop);
  if (const Size window = preprocessing.window(bitmap.size); !fitted && window != bitmap.size)
    return predict_sliding_window(bitmap, window, lease, smoother, out);
  const ResizePad resize =
      fitted ? preprocessing.without_resize(bitmap.size)
             : preprocessing.resize_for(bitmap.size, preprocessing.scale_for(bitmap.size));
  if (smoother) smoother->next_frame(bitmap.size, bitmap.size, resize);
  const Forward whole = forward(bitmap, resize, lease, smoother);
  kernels.float32->resize_argmax(lease.executor(), whole.logits, whole.rows, whole.columns, out);
}

void Model::predict_sliding_window(const Bitmap& bitmap, Size window, MemoryLease& lease,
                                   Smoother* smoother, const Labels& out) const {
  Memory& memory = lease.memory();
  const Executor& executor = lease.executor();
  const ResizePad resize = preprocessing.resize_for(window, preprocessing.scale_for(bitmap.size));
  if (smoother) smoother->next_frame(bitmap.size, window, resize);
  auto& [down, across] = memory.window_axes;
  down.place_windows(bitmap.size.height, window.height, preprocessing.overlap);
  across.place_windows(bitmap.size.width, window.width, preprocessing.overlap);
  const Index classes = plan.output().channels;
  const Index floats = window.height * classes * bitmap.size.width;
  if (floats > Index{1} << (sizeof(size_t) > 4 ? 31 : 28)) {
    throw Error(HYPERSEG_TOO_LARGE, "an image of " + describe(bitmap.size) +
                                        " is too wide for so many classes. Cut it into tiles.");
  }
  const ProbabilityRing ring{memory.ring.ensure<float>(floats), window.height, classes,
                             bitmap.size.width};
  executor.parallel_for_rows(
      ring.height, [&](Index y) { std::fill_n(ring.at(y, 0, 0), classes * ring.width, 0.0f); });
  for (Index i = 0; i < down.count(); ++i) {
    for (Index j = 0; j < across.count(); ++j) {
      const WindowPlacement place{down.start(i), across.start(j), down.weights(i),
                                  across.weights(j)};
      Bitmap crop = bitmap;
      crop.data += place.top * bitmap.stride + place.left * bitmap.step, crop.size = window;
      const Forward own = forward(crop, resize, lease, smoother);
      kernels.float32->accumulate_window(executor, own.logits, own.rows, own.columns, place, ring);
    }
    kernels.float32->argmax_rows(executor, ring, {down.start(i), down.start(i + 1)}, out);
  }
}

void Model::scores(const Bitmap& bitmap, float* logits, double* seconds, size_t* bytes,
                   StopCheck stop) const {
  MemoryLease lease(*this, stop);
  const Tensor out =
      run(bitmap, preprocessing.without_resize(bitmap.size), lease, nullptr, seconds);
  if (logits) std::copy_n(out.floats(), out.size.pixels() * out.channels, logits);
  if (bytes) *bytes = lease.memory().layout.bytes;
}

}  // namespace hyperseg
