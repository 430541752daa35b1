// What every kernel needs to talk to XLA: its buffers, their shapes, its threads, and errors.
#pragma once

#include <array>
#include <string>
#include <vector>

#include "kernels/layers.h"
#include "kernels/simd.h"
#include "kernels/thread_team.h"
#include "xla/ffi/api/ffi.h"

// Fails the call, naming the rule that its arguments break.
#define REQUIRE(...)  \
  if (!(__VA_ARGS__)) \
  return ffi::Error::InvalidArgument(std::string(__func__) + " needs " #__VA_ARGS__)

// Exports the function `name` as `hyperseg_NAME`. The rest are its numeric parameters' names.
#define EXPORT_KERNEL(name, ...)                      \
  extern "C" __attribute__((visibility("default")))   \
  XLA_FFI_Error* hyperseg_##name(XLA_FFI_CallFrame*); \
  XLA_FFI_DEFINE_HANDLER_SYMBOL(hyperseg_##name, name, signature(name, {__VA_ARGS__}))

namespace hyperseg::binding {

namespace ffi = xla::ffi;
using namespace HYPERSEG_ISA;

using Floats = ffi::Buffer<ffi::F32>;
using Ints = ffi::Buffer<ffi::S32>;
using Result = ffi::Result<Floats>;

// Describes parameters to XLA by their types: a buffer is an argument, a result is a result, and a
// number is an attribute, which takes the next of `names`.
template <typename Parameter, typename Binding>
auto describe_one(Binding&& binding, [[maybe_unused]] const char* name) {
  if constexpr (std::is_arithmetic_v<Parameter>) {
    return std::move(binding).template Attr<Parameter>(name);
  } else if constexpr (std::is_same_v<Parameter, Result>) {
    return std::move(binding).template Ret<Floats>();
  } else if constexpr (std::is_same_v<Parameter, ffi::Result<ffi::AnyBuffer>>) {
    return std::move(binding).template Ret<ffi::AnyBuffer>();
  } else {
    return std::move(binding).template Arg<Parameter>();
  }
}

template <typename Parameter, typename... Rest, typename Binding>
auto describe(Binding&& binding, const char* const* names) {
  constexpr bool kNamed = std::is_arithmetic_v<Parameter>;
  const char* name = kNamed ? *names : nullptr;
  if constexpr (sizeof...(Rest) > 0) {
    return describe<Rest...>(describe_one<Parameter>(binding, name), names + kNamed);
  } else {
    return describe_one<Parameter>(binding, name);
  }
}

template <typename... Parameters>
auto signature(ffi::Error (*)(ffi::ThreadPool, Parameters...),
               std::initializer_list<const char*> names) {
  return describe<Parameters...>(ffi::Ffi::Bind().Ctx<ffi::ThreadPool>(), names.begin());
}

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

constexpr bool is_activation(int64_t number) { return number >= 0 && number <= 3; }

inline ImageBatch images_in(const Floats& buffer) {
  const auto [count, height, width, channels] = shape<4>(buffer);
  return {{buffer.typed_data(), height, width, channels}, count};
}

class XlaExecutor final : public Executor {
 public:
  explicit XlaExecutor(ffi::ThreadPool& pool) : Executor(pool.num_threads()), pool_(pool) {}

 private:
  void execute(Index count, TaskFunction call, const void* task) const override {
    static ThreadTeam* team =
        new ThreadTeam;  // Workers may still be in it while the process exits.
    team->parallel_for(threads(), count, call, task,
                       [&] { pool_.Schedule([] { team->worker_loop(); }); });
  }
  ffi::ThreadPool& pool_;
};

// Memory of a whole tensor's size. The process keeps one buffer for each call that ran at once.
class Workspace {
 public:
  explicit Workspace(Index count) {
    if (const std::lock_guard lock(mutex_); !idle().empty()) {
      buffer_ = std::move(idle().back());
      idle().pop_back();
    }
    try {
      data_ = buffer_.ensure<float>(count);
    } catch (const std::bad_alloc&) {
    }
  }
  ~Workspace() {
    const std::lock_guard lock(mutex_);
    idle().push_back(std::move(buffer_));
  }
  bool allocated() const { return data_; }
  operator float*() const { return data_; }

 private:
  static std::vector<AlignedBuffer>& idle() {
    static auto* buffers =
        new std::vector<AlignedBuffer>;  // Kernels may still run while the process exits.
    return *buffers;
  }
  static inline std::mutex mutex_;
  AlignedBuffer buffer_;
  float* data_ = nullptr;
};

inline ffi::Error out_of_memory() {
  return {ffi::ErrorCode::kResourceExhausted,
          "no memory is left for a kernel: use a smaller input"};
}

inline float* writable(Result& result) {
  prefer_huge_pages(result->typed_data(), result->size_bytes());
  return result->typed_data();
}

}  // namespace hyperseg::binding
