// What every kernel needs from its surroundings: XLA's buffers and threads, and working memory.
#pragma once

#include <sys/mman.h>

#include <array>
#include <atomic>
#include <memory>
#include <new>
#include <string>
#include <thread>
#include <vector>

#include "simd.h"
#include "xla/ffi/api/ffi.h"

// Fails the call, naming the rule that its arguments break.
#define REQUIRE(...) \
  if (!(__VA_ARGS__)) return ffi::Error::InvalidArgument(std::string(__func__) + " needs " #__VA_ARGS__)

// Exports a kernel as `hyperseg_NAME`. Its first parameter is the thread pool.
#define EXPORT_KERNEL(name, signature)                                                       \
  extern "C" __attribute__((visibility("default"))) XLA_FFI_Error* hyperseg_##name(          \
      XLA_FFI_CallFrame*);                                                                   \
  XLA_FFI_DEFINE_HANDLER_SYMBOL(hyperseg_##name, name, ffi::Ffi::Bind().Ctx<ffi::ThreadPool>() signature)

namespace hyperseg {

namespace ffi = xla::ffi;
using Floats = ffi::Buffer<ffi::F32>;
using Ints = ffi::Buffer<ffi::S32>;
using Result = ffi::Result<Floats>;

// The dimensions of a buffer; all -1 if it has another rank.
template <size_t kRank, typename Buffer>
std::array<Index, kRank> shape(const Buffer& buffer) {
  std::array<Index, kRank> sizes;
  const auto given = buffer.dimensions();
  for (size_t i = 0; i < kRank; ++i) sizes[i] = given.size() == kRank ? given[i] : -1;
  return sizes;
}

template <typename Buffer, typename... Sizes>
bool has_shape(const Buffer& buffer, Sizes... sizes) {
  return shape<sizeof...(Sizes)>(buffer) == std::array<Index, sizeof...(Sizes)>{sizes...} &&
         ((sizes >= 0) && ...);
}

template <typename... Sizes>
bool positive(Sizes... sizes) {
  return ((sizes > 0) && ...);
}

// The memory of a result. XLA maps large buffers afresh for every run, so ask for huge pages, as
// NumPy does: faulting in small ones takes longer than many of the kernels.
inline float* writable(Result& result) {
#if defined(MADV_HUGEPAGE)
  constexpr uintptr_t kHugePage = 2 << 20;
  const uintptr_t begin = reinterpret_cast<uintptr_t>(result->typed_data());
  if (result->size_bytes() >= kHugePage) {
    const uintptr_t page = begin & ~uintptr_t{65535};
    const uintptr_t first = page == begin ? page : page + 65536;
    madvise(reinterpret_cast<void*>(first), (begin + result->size_bytes() - first) & ~uintptr_t{65535},
            MADV_HUGEPAGE);
  }
#endif
  return result->typed_data();
}

// Uninitialised working memory. Each thread keeps the blocks it has used, so that later calls
// neither allocate nor fault. Scratches must end in the reverse order of their making.
class Scratch {
 public:
  explicit Scratch(Index count) {
    if (used_ == blocks_.size()) blocks_.emplace_back();
    Block& block = blocks_[used_++];
#if defined(__SANITIZE_ADDRESS__)
    block.count = -1;  // An exact block each time lets overruns be seen.
#endif
    if (block.count < count) {
      block.data.reset(static_cast<float*>(::operator new(count * sizeof(float), kAlignment)));
      block.count = count;
    }
    data_ = block.data.get();
  }
  Scratch(const Scratch&) = delete;
  ~Scratch() { --used_; }
  operator float*() const { return data_; }

 private:
  static constexpr std::align_val_t kAlignment{64};
  struct Free {
    void operator()(float* p) const { ::operator delete(p, kAlignment); }
  };
  struct Block {
    std::unique_ptr<float, Free> data;
    Index count = -1;
  };
  static inline thread_local std::vector<Block> blocks_;
  static inline thread_local size_t used_ = 0;
  float* data_;
};

// Part `index` of [0, total) cut into `parts` nearly equal runs of whole `unit`s.
struct Range {
  Index begin, end;
  Index size() const { return end - begin; }
};
inline Range part(Index total, Index parts, Index index, Index unit = 1) {
  const Index units = ceil_div(total, unit);
  return {units * index / parts * unit, std::min(total, units * (index + 1) / parts * unit)};
}

// XLA's thread pool. No kernel's result depends on how many threads it has, or on their order.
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
  template <typename Task>
  void run(Index count, const Task& task) const {
    struct Progress {
      std::atomic<Index> next{0}, done{0};
    };
    const auto progress = std::make_shared<Progress>();
    const auto work = [progress, count, task = &task] {
      for (Index i; (i = progress->next++) < count; ++progress->done) (*task)(i);
    };
    for (Index i = 1; i < std::min(threads_, count); ++i) pool_.Schedule([work] { work(); });
    work();
    while (progress->done < count) std::this_thread::yield();
  }

 private:
  ffi::ThreadPool& pool_;
  Index threads_;
};

}  // namespace hyperseg
