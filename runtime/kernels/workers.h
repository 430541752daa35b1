// The parallel-for. No kernel's result depends on how many threads there are.
#pragma once

#include "basics.h"

namespace hyperseg {

class Workers {
 public:
  // `threads` counts the caller's own.
  explicit Workers(Index threads) : threads_(std::max<Index>(1, threads)) {}

  ALWAYS_INLINE Index threads() const { return threads_; }

  // Into how many parts, up to `most`, to cut each of `jobs` so that all threads stay busy.
  ALWAYS_INLINE Index parts(Index jobs, Index most) const {
    if (threads_ == 1) return 1;
    Index count = ceil_div(4 * threads_, jobs);
    if (jobs * count % threads_ && jobs * count < 12 * threads_) ++count;
    return std::max<Index>(1, std::min(count, most));
  }

  // Runs `task(i)` for every i below `count`.
  template <typename Task>
  ALWAYS_INLINE void run(Index count, const Task& task) const {
    share(
        count, [](const void* own, Index i) { (*static_cast<const Task*>(own))(i); }, &task);
  }

  // `run` for many short tasks, of which a thread takes several neighbours at a time.
  template <typename Task>
  ALWAYS_INLINE void run_rows(Index count, const Task& task) const {
    const Index runs = std::min(count, 8 * threads_);
    run(runs, [&](Index i) {
      const Range own = part(count, runs, i);
      for (Index row = own.begin; row < own.end; ++row) task(row);
    });
  }

  using Call = void (*)(const void* task, Index i);

 protected:
  ~Workers() = default;

 private:
  virtual void share(Index count, Call call, const void* task) const = 0;
  Index threads_;
};

}  // namespace hyperseg
