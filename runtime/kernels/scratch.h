// Working memory. It is kept from call to call, since faulting in fresh pages takes longer than
// many of the kernels do.
#pragma once

#include "basics.h"

#if defined(__SANITIZE_ADDRESS__)
#define HYPERSEG_SANITIZED
#elif defined(__has_feature)
#if __has_feature(address_sanitizer)
#define HYPERSEG_SANITIZED
#endif
#endif

namespace hyperseg {

// Makes the faults that remain fewer, as NumPy does for its large arrays.
void prefer_huge_pages(void* data, size_t bytes);

// Uninitialised memory, aligned for any vector. It only grows.
class AlignedBuffer {
 public:
  AlignedBuffer() = default;
  AlignedBuffer(AlignedBuffer&& other) noexcept;
  AlignedBuffer& operator=(AlignedBuffer&& other) noexcept;
  ~AlignedBuffer();

  void* reserve(Index bytes);  // What it held is lost if it grows.
  template <typename T>
  T* ensure(Index count) {
    return static_cast<T*>(reserve(count * sizeof(T)));
  }

 private:
  void* data_ = nullptr;
  size_t bytes_ = 0;
};

// Memory of about the cache's size, from a stack that each thread allocates once.
class StackMemory {
 public:
  explicit StackMemory(Index bytes);
  StackMemory(const StackMemory&) = delete;
  ~StackMemory();

 protected:
  void* data_;

 private:
  size_t taken_ = 0;  // 0 if the stack was too small, and the memory is from the heap.
};

template <typename T>
class ScratchOf : StackMemory {
 public:
  ALWAYS_INLINE explicit ScratchOf(Index count) : StackMemory(count * sizeof(T)) {}
  ALWAYS_INLINE ~ScratchOf() {}
  ALWAYS_INLINE operator T*() const { return static_cast<T*>(data_); }
};
using Scratch = ScratchOf<float>;

}  // namespace hyperseg
