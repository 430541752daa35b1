// The parallel_for that kernels call, whichever thread pool is behind it. No kernel's result
// depends on how many threads there are.
#pragma once

#include "basics.h"

namespace hyperseg {

class Executor {
 public:
  // `threads` counts the caller's own.
  explicit Executor(Index threads) : threads_(std::max<Index>(1, threads)) {}

  ALWAYS_INLINE Index threads() const { return threads_; }

  // Into how many parts, up to `limit`, to cut each of `jobs` so that all threads stay busy.
  ALWAYS_INLINE Index split_count(Index jobs, Index limit) const {
    if (threads_ == 1) return 1;
    Index count = ceil_div(4 * threads_, jobs);
    if (jobs * count % threads_ && jobs * count < 12 * threads_) ++count;
    return std::max<Index>(1, std::min(count, limit));
  }

  // Runs `task(i)` for every i below `count`.
  template <typename Task>
  ALWAYS_INLINE void parallel_for(Index count, const Task& task) const {
    execute(
        count, [](const void* own, Index i) { (*static_cast<const Task*>(own))(i); }, &task);
  }

  // `parallel_for` for many short tasks, which threads take in contiguous chunks.
  template <typename Task>
  ALWAYS_INLINE void parallel_for_rows(Index count, const Task& task) const {
    const Index chunks = std::min(count, 8 * threads_);
    parallel_for(chunks, [&](Index i) {
      const Range own = partition(count, chunks, i);
      for (Index row = own.begin; row < own.end; ++row) task(row);
    });
  }

  using TaskFunction = void (*)(const void* task, Index i);

 protected:
  ~Executor() = default;

 private:
  virtual void execute(Index count, TaskFunction call, const void* task) const = 0;
  Index threads_;
};

}  // namespace hyperseg
