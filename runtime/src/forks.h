// What the child of a fork needs, which has its parent's memory but none of its other threads.
#pragma once

#include <mutex>

namespace hyperseg {

// It grows in the child.
int fork_count();

// A fork waits for it, so that no child inherits it locked. Hold it only for a moment.
std::mutex& fork_safe_mutex();

}  // namespace hyperseg
