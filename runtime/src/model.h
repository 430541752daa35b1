// A loaded model: images in, labels out.
#pragma once

#include <list>

#include "geometry.h"
#include "plan.h"
#include "smoother.h"
#include "stoppable_executor.h"
#include "thread_pool.h"

namespace hyperseg {

class Model {
 public:
  Model(ModelFile stored, Index threads) : Model(stored, plan_of(stored), threads) {}

  // With a `smoother`, the image is the next frame of its video.
  void predict(const Bitmap& bitmap, bool fitted, const Labels& out, StopCheck stop,
               Smoother* smoother = nullptr) const;
  // The network alone. Any of the outputs may be null.
  void scores(const Bitmap& bitmap, float* logits, double* seconds, size_t* bytes,
              StopCheck stop) const;

  const ModelFile file;
  const DispatchTarget kernels;
  const Plan plan;
  Preprocessing preprocessing;
  const ThreadPool pool;
  std::vector<std::string> class_names;
  std::vector<uint8_t> palette;  // [classes][3]
  Index output_stride;

 private:
  // What one call needs. The model keeps as many as have been in use at once.
  struct Memory {
    ArenaLayout layout;
    AlignedBuffer arena, intermediate, ring;
    BitmapResizeAxis bitmap_axes[2];
    LogitResizeAxis logit_axes[2];
    SlidingWindowAxis window_axes[2];
  };
  class MemoryLease;
  struct Forward {
    ImageBatch logits;
    ResizeTaps rows, columns;  // To the image's size.
  };

  static Json plan_of(const ModelFile& file) { return Json::parse(file.metadata()["plan"].text()); }
  Model(ModelFile& stored, const Json& json, Index threads);

  void plan_memory(Size input, ArenaLayout& layout) const;
  Tensor run(const Bitmap& bitmap, ResizePad resize, MemoryLease& lease, Smoother* smoother,
             double* seconds = nullptr) const;
  Forward forward(const Bitmap& bitmap, const ResizePad& resize, MemoryLease& lease,
                  Smoother* smoother) const;
  void predict_sliding_window(const Bitmap& bitmap, Size window, MemoryLease& lease,
                              Smoother* smoother, const Labels& out) const;

  mutable std::list<Memory> idle_;  // Under `fork_safe_mutex`.
};

}  // namespace hyperseg
