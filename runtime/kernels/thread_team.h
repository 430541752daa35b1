// A thread team: shares the tasks of a parallel_for between its caller and worker threads that
// someone else owns: XLA's thread pool, or the runtime's. Several callers may use one team at once.
// Nothing is allocated.
#pragma once

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <mutex>
#include <new>

#include "executor.h"

#if defined(__linux__)
#include <sched.h>
#endif

namespace hyperseg {

class ThreadTeam {
 public:
  // Runs the tasks on up to `threads` threads. `wake_worker()` must have some thread call
  // `worker_loop()`. The caller works too, and waits only for tasks that have started, so a busy
  // pool cannot block it.
  template <typename WakeWorker>
  void parallel_for(Index threads, Index count, Executor::TaskFunction call, const void* task,
                    const WakeWorker& wake_worker) {
    if (std::min(threads, count) <= 1) {
      for (Index i = 0; i < count; ++i) call(task, i);
      return;
    }
    Job job{count, call, task};
    for (Index missing = post(job, std::min(threads, count) - 1); missing > 0; --missing)
      wake_worker();
    job.work();
    finish(job);
    if (job.out_of_memory) throw std::bad_alloc();
  }

  // Works until there has been nothing to do for a moment. Kernels follow one another closely, and
  // waking a thread is slow.
  void worker_loop() {
    auto lock = acquire();
    for (;;) {
      if (Job* job = open_job()) {
        ++job->workers;
        lock.unlock();
        leave_cpu(job->callers_cpu);
        job->work();
        --job->workers;  // From here on the job may be gone.
        lock = acquire();
        finished_.notify_all();
        continue;
      }
      const uint64_t seen = posted_;
      lock.unlock();
      spin_until([&] { return posted_ != seen; });
      lock = acquire();
      if (posted_ == seen) break;
    }
    --active_workers_;
  }

 private:
  struct Job {
    const Index count;
    const Executor::TaskFunction call;
    const void* const task;
    const int callers_cpu = current_cpu();
    std::atomic<Index> next{0}, workers{0};
    std::atomic<bool> out_of_memory{false};
    Job* earlier = nullptr;

    void work() {
      try {
        for (Index i; (i = next++) < count;) call(task, i);
      } catch (const std::bad_alloc&) {
        out_of_memory = true;
      }
    }
  };

  // Returns how many more workers to wake.
  Index post(Job& job, Index wanted) {
    const auto lock = acquire();
    job.earlier = latest_, latest_ = &job;
    ++posted_;
    const Index missing = std::max<Index>(0, wanted - active_workers_);
    active_workers_ += missing;
    return missing;
  }

  Job* open_job() const {
    Job* job = latest_;
    while (job && job->next >= job->count) job = job->earlier;
    return job;
  }

  // A worker that is slow to finish has probably lost its CPU to another process. Sleeping frees
  // this one for it, where yielding would hand that process a whole time slice.
  void finish(Job& job) {
    auto lock = acquire();
    Job** link = &latest_;
    while (*link != &job) link = &(*link)->earlier;
    *link = job.earlier;
    lock.unlock();
    const auto done = [&] { return job.workers == 0; };
    if (spin_until(done)) return;
    lock.lock();
    finished_.wait(lock, done);
  }

  std::unique_lock<std::mutex> acquire() {
    std::unique_lock lock(mutex_, std::try_to_lock);
    for (int i = 0; i < 100 && !lock; ++i) cpu_relax(), static_cast<void>(lock.try_lock());
    if (!lock) lock.lock();
    return lock;
  }

  template <typename Condition>
  static bool spin_until(const Condition& condition) {
    const auto deadline = std::chrono::steady_clock::now() + std::chrono::microseconds(200);
    while (!condition()) {
      if (std::chrono::steady_clock::now() > deadline) return false;
      cpu_relax();
    }
    return true;
  }

  static void cpu_relax() {
#if defined(__x86_64__)
    __builtin_ia32_pause();
#elif defined(__aarch64__)
    __asm__ volatile("yield");
#endif
  }

#if defined(__linux__)
  static int current_cpu() { return sched_getcpu(); }

  // Moves this thread off `cpu`, if it is there, without pinning it. In a virtual machine Linux
  // often wakes a worker on its caller's CPU, and leaves both there while another CPU idles.
  static void leave_cpu(int cpu) {
    cpu_set_t allowed;
    if (cpu < 0 || cpu != current_cpu() || sched_getaffinity(0, sizeof allowed, &allowed)) return;
    cpu_set_t others = allowed;
    CPU_CLR(cpu, &others);
    if (sched_setaffinity(0, sizeof others, &others) == 0)
      sched_setaffinity(0, sizeof allowed, &allowed);
  }
#else
  static int current_cpu() { return -1; }
  static void leave_cpu(int) {}
#endif

  std::mutex mutex_;
  std::condition_variable finished_;
  Job* latest_ = nullptr;
  Index active_workers_ = 0;  // Those that were woken and have not left.
  std::atomic<uint64_t> posted_{0};
};

}  // namespace hyperseg
