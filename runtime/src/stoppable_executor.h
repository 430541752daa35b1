// Lets the caller of a long prediction end it, between any two tasks of its kernels.
#pragma once

#include <atomic>
#include <chrono>
#include <thread>

#include "error.h"
#include "kernels/executor.h"

namespace hyperseg {

struct StopCheck {
  int (*should_stop)(void* context);
  void* context;
};

// Wraps another executor, and drops the tasks and throws once the check says so. Only the thread
// that made this polls the check.
class StoppableExecutor final : public Executor {
 public:
  StoppableExecutor(const Executor& executor, StopCheck check)
      : Executor(executor.threads()), executor_(executor), check_(check) {}

 private:
  using Clock = std::chrono::steady_clock;
  static constexpr std::chrono::milliseconds kInterval{50};

  void execute(Index count, TaskFunction call, const void* task) const override {
    executor_.parallel_for(count, [&](Index i) {
      if (!stopped()) call(task, i);
    });
    if (stopped()) throw Error(HYPERSEG_STOPPED, "the call was stopped, as its caller asked.");
  }

  bool stopped() const {
    if (!stopped_ && std::this_thread::get_id() == caller_ && Clock::now() - asked_ >= kInterval) {
      stopped_ = check_.should_stop(check_.context);
      asked_ = Clock::now();
    }
    return stopped_;
  }

  const Executor& executor_;
  const StopCheck check_;
  const std::thread::id caller_ = std::this_thread::get_id();
  mutable Clock::time_point asked_ = Clock::now();
  mutable std::atomic<bool> stopped_{false};
};

}  // namespace hyperseg
