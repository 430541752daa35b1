// Prints what all threads together reach with the instruction set HYPERSEG_ISA: multiply-adds a
// second with operands in registers, in int8 if INT8 is defined and else in float32, and bytes a
// second when they read a buffer that no core's own cache holds.
#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <thread>
#include <vector>

#if defined(INT8)
#include "kernels/int8/simd_int8.h"
#else
#include "kernels/simd.h"
#endif

using namespace hyperseg::HYPERSEG_ISA;

template <typename T>
ALWAYS_INLINE void do_not_optimise(T& value) {
#if defined(__x86_64__)
  __asm__ volatile("" : "+v"(value));
#else
  __asm__ volatile("" : "+w"(value));
#endif
}

// The best rate of a few runs. `work` returns how much it did.
template <typename Work>
double rate(int threads, const Work& work) {
  double best = 0;
  for (int run = 0; run < 7; ++run) {
    std::vector<std::thread> workers;
    const auto start = std::chrono::steady_clock::now();
    for (int i = 1; i < threads; ++i) workers.emplace_back([&, i] { work(i); });
    const double amount = threads * work(0);
    for (std::thread& thread : workers) thread.join();
    const std::chrono::duration<double> seconds = std::chrono::steady_clock::now() - start;
    best = std::max(best, amount / seconds.count());
  }
  return best;
}

template <typename T, typename Step>
double repeat(const Step& step) {
  constexpr int kSums = 12, kRounds = 10'000'000;
  T sums[kSums] = {}, a{}, b{};
  for (int round = 0; round < kRounds; ++round) {
    UNROLL for (int i = 0; i < kSums; ++i) do_not_optimise(a), do_not_optimise(b),
        sums[i] = step(sums[i], a, b);
  }
  UNROLL for (int i = 0; i < kSums; ++i) do_not_optimise(sums[i]);
  return 1.0 * kSums * kRounds * kLanes;
}

int main(int count, char** arguments) {
  const int threads = count > 1 ? std::atoi(arguments[1]) : 1;
  const size_t floats = (64 << 20) / threads;
  const std::vector<float> buffer(threads * floats, 1.0f);
  const auto arithmetic = [](int) {
#if defined(INT8)
    return 4 *
           repeat<IntVec>([](IntVec sum, ByteVec a, ByteVec b) { return dot<true>(sum, a, b); });
#else
    return repeat<Vec>([](Vec sum, Vec a, Vec b) { return sum + a * b; });
#endif
  };
  const auto memory = [&](int thread) {
    for (size_t i = 0; i + kLanes <= floats; i += kLanes) {
      Vec value = load(buffer.data() + thread * floats + i);
      do_not_optimise(value);
    }
    return 4.0 * floats;
  };
  std::printf("%g %g\n", rate(threads, arithmetic), rate(threads, memory));
}
