#include "scratch.h"

#include <new>
#include <utility>

#if defined(__linux__)
#include <sys/mman.h>
#endif

namespace hyperseg {
namespace {

constexpr size_t kAlignment = 64;
#if defined(HYPERSEG_SANITIZED)
constexpr bool kExact = true;  // A block of the exact size each time lets overruns be seen.
#else
constexpr bool kExact = false;
#endif

// On a 32-bit CPU, a size may not fit.
size_t checked_size(Index bytes) {
  if (static_cast<uint64_t>(bytes) > PTRDIFF_MAX) throw std::bad_alloc();
  return static_cast<size_t>(bytes);
}

void* allocate(size_t bytes) { return ::operator new (bytes, std::align_val_t{kAlignment}); }
void release(void* data) { ::operator delete (data, std::align_val_t{kAlignment}); }

struct Stack {
  static constexpr size_t kBytes = 8 << 20;  // Only the pages that are used take up memory.
  char* data = nullptr;
  size_t used = 0;
  ~Stack() { release(data); }
};
thread_local Stack stack;

}  // namespace

void prefer_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] size_t bytes) {
#if defined(MADV_HUGEPAGE)
  constexpr uintptr_t kHugePage = 2 << 20, kAnyPage = 64 << 10;
  if (bytes < kHugePage) return;
  const uintptr_t begin = reinterpret_cast<uintptr_t>(data);
  const uintptr_t first = (begin + kAnyPage - 1) / kAnyPage * kAnyPage;
  madvise(reinterpret_cast<void*>(first), (begin + bytes - first) / kAnyPage * kAnyPage,
          MADV_HUGEPAGE);
#endif
}

AlignedBuffer::AlignedBuffer(AlignedBuffer&& other) noexcept { *this = std::move(other); }

AlignedBuffer& AlignedBuffer::operator=(AlignedBuffer&& other) noexcept {
  std::swap(data_, other.data_), std::swap(bytes_, other.bytes_);
  return *this;
}

AlignedBuffer::~AlignedBuffer() { release(data_); }

void* AlignedBuffer::reserve(Index wanted) {
  const size_t bytes = checked_size(wanted);
  if (!data_ || bytes_ < bytes || (kExact && bytes_ != bytes)) {
    release(std::exchange(data_, nullptr));
    data_ = allocate(bytes), bytes_ = bytes;
    prefer_huge_pages(data_, bytes);
  }
  return data_;
}

StackMemory::StackMemory(Index wanted) {
  const size_t bytes = checked_size(wanted);
  Stack& own = stack;
  const size_t rounded = (bytes / kAlignment + 1) * kAlignment;
  if (kExact || rounded > Stack::kBytes - own.used) {
    data_ = allocate(bytes);
    return;
  }
  if (!own.data) own.data = static_cast<char*>(allocate(Stack::kBytes));
  data_ = own.data + own.used;
  own.used += taken_ = rounded;
}

StackMemory::~StackMemory() {
  if (taken_) {
    stack.used -= taken_;
  } else {
    release(data_);
  }
}

}  // namespace hyperseg
