#include "forks.h"

#if !defined(_WIN32)
#include <pthread.h>
#endif

namespace hyperseg {
namespace {

int forks = 0;
union NoDestructor {  // Other threads may still be predicting while the process exits.
  constexpr NoDestructor() : mutex() {}
  ~NoDestructor() {}
  std::mutex mutex;
} shared;

#if !defined(_WIN32)
// When the library is loaded: a fork could catch another thread in the middle of a first use.
[[maybe_unused]] const int watching =
    pthread_atfork([] { shared.mutex.lock(); }, [] { shared.mutex.unlock(); },
                   [] { ++forks, shared.mutex.unlock(); });
#endif

}  // namespace

int fork_count() { return forks; }

std::mutex& fork_safe_mutex() { return shared.mutex; }

}  // namespace hyperseg
