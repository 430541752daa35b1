// Shares tasks among the threads of XLA's pool. No kernel's result depends on how many there are.
#pragma once

#include <sched.h>

#include <atomic>
#include <chrono>
#include <functional>
#include <memory>
#include <mutex>
#include <thread>

#include "simd.h"
#include "xla/ffi/api/ffi.h"

namespace hyperseg {

namespace ffi = xla::ffi;

// Part `index` of [0, total) cut into `parts` nearly equal runs of whole `unit`s.
struct Range {
  Index begin, end;
  Index size() const { return end - begin; }
};
inline Range part(Index total, Index parts, Index index, Index unit = 1) {
  const Index units = ceil_div(total, unit);
  return {units * index / parts * unit, std::min(total, units * (index + 1) / parts * unit)};
}

#if defined(__linux__)
inline int current_cpu() { return sched_getcpu(); }

// Moves this thread off `cpu`, if it is there, without pinning it. In a virtual machine Linux often
// wakes a helper on its caller's CPU, and leaves both there while another CPU idles.
inline void leave_cpu(int cpu) {
  cpu_set_t allowed;
  if (cpu < 0 || cpu != current_cpu() || sched_getaffinity(0, sizeof allowed, &allowed)) return;
  cpu_set_t others = allowed;
  CPU_CLR(cpu, &others);
  if (sched_setaffinity(0, sizeof others, &others) == 0)
    sched_setaffinity(0, sizeof allowed, &allowed);
}
#else
inline int current_cpu() { return -1; }
inline void leave_cpu(int) {}
#endif

class Workers {
 public:
  explicit Workers(ffi::ThreadPool& pool)
      : pool_(pool), threads_(std::max<Index>(1, pool.num_threads())) {}

  // Into how many parts, up to `most`, to cut each of `jobs` so that all threads stay busy.
  Index parts(Index jobs, Index most) const {
    if (threads_ == 1) return 1;
    Index count = ceil_div(4 * threads_, jobs);
    if (jobs * count % threads_ && jobs * count < 12 * threads_) ++count;
    return std::max<Index>(1, std::min(count, most));
  }

  // Runs `task(i)` for every i below `count`. The caller works too, and waits only for tasks that
  // have started, so a busy pool cannot deadlock it.
  void run(Index count, const std::function<void(Index)>& task) const {
    const auto job = std::make_shared<Job>(count, task);
    if (const Index helpers = std::min(threads_, count) - 1; helpers > 0) {
      board().post(job);
      for (Index i = board().watchers; i < helpers; ++i)
        pool_.Schedule([job] { board().help(job); });
    }
    job->work();
    while (job->done < count) std::this_thread::yield();
  }

  // `run` for many short tasks, of which a thread takes several neighbours at a time.
  template <typename Task>
  void run_rows(Index count, const Task& task) const {
    const Index runs = std::min(count, 8 * threads_);
    run(runs, [&](Index i) {
      const Range own = part(count, runs, i);
      for (Index row = own.begin; row < own.end; ++row) task(row);
    });
  }

 private:
  struct Job {
    Job(Index count, const std::function<void(Index)>& task) : count(count), task(task) {}
    void work() {
      for (Index i; (i = next++) < count; ++done) task(i);
    }
    const Index count;
    const int callers_cpu = current_cpu();
    const std::function<void(Index)>& task;  // Alive for as long as a task is left.
    std::atomic<Index> next{0}, done{0};
  };

  // Kernels follow one another closely, and waking a thread is slow. So a helper that has run out
  // of tasks watches this board for a moment before it returns to the pool.
  struct Board {
    void post(std::shared_ptr<Job> job) {
      const std::lock_guard lock(mutex);
      latest = std::move(job);
      ++posted;
    }
    void help(std::shared_ptr<Job> job) {
      for (uint64_t seen = 0;;) {
        leave_cpu(job->callers_cpu);
        job->work();
        const auto deadline = std::chrono::steady_clock::now() + std::chrono::microseconds(200);
        ++watchers;
        while (posted == seen && std::chrono::steady_clock::now() < deadline)
          std::this_thread::yield();
        --watchers;
        if (posted == seen) return;
        const std::lock_guard lock(mutex);
        job = latest, seen = posted;
      }
    }
    std::mutex mutex;
    std::shared_ptr<Job> latest;
    std::atomic<uint64_t> posted{0};
    std::atomic<Index> watchers{0};
  };
  static Board& board() {
    static Board* shared = new Board;  // Helpers may still watch it while the process exits.
    return *shared;
  }

  ffi::ThreadPool& pool_;
  Index threads_;
};

}  // namespace hyperseg
