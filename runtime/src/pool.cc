#include "pool.h"

#include <thread>
#include <vector>

#include "forks.h"
#include "kernels/crew.h"
#include "kernels/scratch.h"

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

struct Pool::Helpers {
  const int born = fork_count();
  Crew crew;
  std::mutex mutex;
  std::condition_variable wake;
  Index summoned = 0;
  bool closing = false;
  std::vector<std::thread> threads;

  void serve() {
    const FlushSubnormals flush;
    try {
      const Scratch first_use(0);      // So that no later prediction has to allocate this stack.
    } catch (const std::bad_alloc&) {  // The first task that needs it will report that.
    }
    for (std::unique_lock lock(mutex);;) {
      wake.wait(lock, [&] { return summoned || closing; });
      if (closing) return;
      --summoned;
      lock.unlock(), crew.help(), lock.lock();
    }
  }

  void summon() {
    std::unique_lock lock(mutex);
    ++summoned;
    lock.unlock(), wake.notify_one();
  }

  ~Helpers() {
    std::unique_lock lock(mutex);
    closing = true;
    lock.unlock(), wake.notify_all();
    for (std::thread& thread : threads) thread.join();
  }
};

Pool::Pool(Index threads) : Workers(threads), helpers_(std::make_unique<Helpers>()) {
  for (Index i = 1; i < threads; ++i)
    helpers_->threads.emplace_back([own = helpers_.get()] { own->serve(); });
}

Pool::~Pool() {
  if (helpers_->born != fork_count()) static_cast<void>(helpers_.release());  // None to join.
}

void Pool::share(Index count, Call call, const void* task) const {
  helpers_->crew.run(helpers_->born == fork_count() ? threads() : 1, count, call, task,
                     [&] { helpers_->summon(); });
}

FlushSubnormals::FlushSubnormals() : saved_(float_mode()) { set_float_mode(saved_ | kFlushBits); }
FlushSubnormals::~FlushSubnormals() { set_float_mode(saved_); }

}  // namespace hyperseg
