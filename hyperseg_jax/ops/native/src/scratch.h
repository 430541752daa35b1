// Working memory. It is kept from call to call, since faulting in fresh pages takes longer than
// many of the kernels do.
#pragma once

#include <sys/mman.h>

#include <memory>
#include <mutex>
#include <new>
#include <vector>

#include "simd.h"

namespace hyperseg {

// Makes the faults that remain fewer, as NumPy does for its large arrays.
inline void prefer_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] size_t bytes) {
#if defined(MADV_HUGEPAGE)
  constexpr uintptr_t kHugePage = 2 << 20, kAnyPage = 64 << 10;
  if (bytes < kHugePage) return;
  const uintptr_t begin = reinterpret_cast<uintptr_t>(data);
  const uintptr_t first = (begin + kAnyPage - 1) / kAnyPage * kAnyPage;
  madvise(reinterpret_cast<void*>(first), (begin + bytes - first) / kAnyPage * kAnyPage,
          MADV_HUGEPAGE);
#endif
}

// Uninitialised floats. It only grows.
class Block {
 public:
  float* at_least(Index count) {
#if defined(__SANITIZE_ADDRESS__)
    count_ = -1;  // An exact block each time lets overruns be seen.
#endif
    if (count_ < count) {
      data_.reset(), count_ = -1;
      data_.reset(static_cast<float*>(::operator new(count * sizeof(float), kAlignment)));
      count_ = count;
      prefer_huge_pages(data_.get(), count * sizeof(float));
    }
    return data_.get();
  }

 private:
  static constexpr std::align_val_t kAlignment{64};
  struct Free {
    void operator()(float* p) const { ::operator delete(p, kAlignment); }
  };
  std::unique_ptr<float, Free> data_;
  Index count_ = -1;
};

// Memory of about the cache's size, from a stack that each thread has.
class Scratch {
 public:
  explicit Scratch(Index count) {
    if (used_ == blocks_.size()) blocks_.emplace_back();
    data_ = blocks_[used_++].at_least(count);
  }
  Scratch(const Scratch&) = delete;
  ~Scratch() { --used_; }
  operator float*() const { return data_; }

 private:
  static inline thread_local std::vector<Block> blocks_;
  static inline thread_local size_t used_ = 0;
  float* data_;
};

// Memory of a whole tensor's size. The process keeps one block for each call that ran at once.
class LargeScratch {
 public:
  explicit LargeScratch(Index count) {
    if (const std::lock_guard lock(mutex_); !idle().empty()) {
      block_ = std::move(idle().back());
      idle().pop_back();
    }
    try {
      data_ = block_.at_least(count);
    } catch (const std::bad_alloc&) {
    }
  }
  ~LargeScratch() {
    const std::lock_guard lock(mutex_);
    idle().push_back(std::move(block_));
  }
  bool allocated() const { return data_; }
  operator float*() const { return data_; }

 private:
  static std::vector<Block>& idle() {
    static auto* blocks = new std::vector<Block>;  // Kernels may still run while the process exits.
    return *blocks;
  }
  static inline std::mutex mutex_;
  Block block_;
  float* data_ = nullptr;
};

}  // namespace hyperseg
