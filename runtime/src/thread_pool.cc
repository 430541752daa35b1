#include "thread_pool.h"

#include <thread>
#include <vector>

#include "forks.h"
#include "kernels/scratch.h"
#include "kernels/thread_team.h"

#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

namespace hyperseg {
namespace {

#if defined(__x86_64__)
constexpr uint64_t kFlushBits = 0x8040;
uint64_t float_mode() { return _mm_getcsr(); }
void set_float_mode(uint64_t mode) { _mm_setcsr(static_cast<unsigned>(mode)); }
#elif defined(__aarch64__)
constexpr uint64_t kFlushBits = 1 << 24;
uint64_t float_mode() {
  uint64_t mode;
  __asm__ volatile("mrs %0, fpcr" : "=r"(mode));
  return mode;
}
void set_float_mode(uint64_t mode) { __asm__ volatile("msr fpcr, %0" : : "r"(mode)); }
#else
constexpr uint64_t kFlushBits = 0;
uint64_t float_mode() { return 0; }
void set_float_mode(uint64_t) {}
#endif

}  // namespace

struct ThreadPool::Workers {
  const int fork_generation = fork_count();
  ThreadTeam team;
  std::mutex mutex;
  std::condition_variable wake;
  Index wakeups = 0;
  bool shutting_down = false;
  std::vector<std::thread> threads;

  void serve() {
    const FlushSubnormals flush;
    try {
      const Scratch first_use(0);      // So that no later prediction has to allocate this stack.
    } catch (const std::bad_alloc&) {  // The first task that needs it will report that.
    }
    for (std::unique_lock lock(mutex);;) {
      wake.wait(lock, [&] { return wakeups || shutting_down; });
      if (shutting_down) return;
      --wakeups;
      lock.unlock(), team.worker_loop(), lock.lock();
    }
  }

  void wake_worker() {
    std::unique_lock lock(mutex);
    ++wakeups;
    lock.unlock(), wake.notify_one();
  }

  ~Workers() {
    std::unique_lock lock(mutex);
    shutting_down = true;
    lock.unlock(), wake.notify_all();
    for (std::thread& thread : threads) thread.join();
  }
};

ThreadPool::ThreadPool(Index threads) : Executor(threads), workers_(std::make_unique<Workers>()) {
  for (Index i = 1; i < threads; ++i)
    workers_->threads.emplace_back([own = workers_.get()] { own->serve(); });
}

ThreadPool::~ThreadPool() {
  if (workers_->fork_generation != fork_count())
    static_cast<void>(workers_.release());  // None to join.
}

void ThreadPool::execute(Index count, TaskFunction call, const void* task) const {
  workers_->team.parallel_for(workers_->fork_generation == fork_count() ? threads() : 1, count,
                              call, task, [&] { workers_->wake_worker(); });
}

FlushSubnormals::FlushSubnormals() : saved_(float_mode()) { set_float_mode(saved_ | kFlushBits); }
FlushSubnormals::~FlushSubnormals() { set_float_mode(saved_); }

}  // namespace hyperseg
