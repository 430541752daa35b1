// A model's thread pool. Its workers sleep until a kernel has tasks to share.
#pragma once

#include <memory>

#include "kernels/executor.h"

namespace hyperseg {

class ThreadPool final : public Executor {
 public:
  explicit ThreadPool(Index threads);
  ~ThreadPool();

 private:
  void execute(Index count, TaskFunction call, const void* task) const override;

  struct Workers;
  std::unique_ptr<Workers> workers_;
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
