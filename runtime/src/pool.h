// A model's helper threads. They sleep until a kernel has tasks to share.
#pragma once

#include <memory>

#include "kernels/workers.h"

namespace hyperseg {

class Pool final : public Workers {
 public:
  explicit Pool(Index threads);
  ~Pool();

 private:
  void share(Index count, Call call, const void* task) const override;

  struct Helpers;
  std::unique_ptr<Helpers> helpers_;
};

// While it lives, this thread treats subnormal floats as 0, as XLA's do. They are very slow.
class FlushSubnormals {
 public:
  FlushSubnormals();
  FlushSubnormals(const FlushSubnormals&) = delete;
  ~FlushSubnormals();

 private:
  uint64_t saved_;
};

}  // namespace hyperseg
