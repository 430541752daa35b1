// What every kernel needs to talk to XLA: its buffers, their shapes, and errors.
#pragma once

#include <array>
#include <string>

#include "scratch.h"
#include "workers.h"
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

inline ffi::Error out_of_memory() {
  return {ffi::ErrorCode::kResourceExhausted, "no memory is left for a kernel: use a smaller input"};
}

inline float* writable(Result& result) {
  prefer_huge_pages(result->typed_data(), result->size_bytes());
  return result->typed_data();
}

}  // namespace hyperseg
