// A loaded model: pictures in, labels out.
#pragma once

#include <list>

#include "geometry.h"
#include "plan.h"
#include "pool.h"
#include "stoppable.h"

namespace hyperseg {

class Model {
 public:
  Model(ModelFile stored, Index threads) : Model(stored, plan_of(stored), threads) {}

  void predict(const Picture& picture, bool fitted, const Labels& out, StopCheck stop) const;
  // The network alone. Any of the outputs may be null.
  void scores(const Picture& picture, float* logits, double* seconds, size_t* bytes,
              StopCheck stop) const;

  const ModelFile file;
  const InstructionSet& kernels;
  const Plan plan;
  Preprocessing preprocessing;
  const Pool pool;
  std::vector<std::string> class_names;
  std::vector<uint8_t> palette;  // [classes][3]
  Index output_stride;

 private:
  // What one call needs. The model keeps as many as have been in use at once.
  struct Memory {
    Layout layout;
    Block arena, between, band;
    PictureAxis picture_axes[2];
    LogitAxis logit_axes[2];
    WindowAxis window_axes[2];
  };
  class Lease;
  struct Pass {
    Images logits;
    Taps rows, columns;  // To the picture's size.
  };

  static Json plan_of(const ModelFile& file) { return Json::parse(file.metadata()["plan"].text()); }
  Model(ModelFile& stored, const Json& json, Index threads);

  void lay_out(Size input, Layout& layout) const;
  Tensor run(const Picture& picture, Fit fit, Lease& lease, double* seconds = nullptr) const;
  Pass pass(const Picture& picture, const Fit& fit, Lease& lease) const;
  void slide(const Picture& picture, Size window, Lease& lease, const Labels& out) const;

  mutable std::list<Memory> idle_;  // Under `fork_safe_mutex`.
};

}  // namespace hyperseg
