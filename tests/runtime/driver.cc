// Runs the C interface where Python cannot: under a sanitizer or an emulator.
//
// Each line of the input is "MODEL PICTURE HEIGHT WIDTH THREADS CALLERS", where PICTURE holds RGB
// bytes. For each, it prints the status, the kernels, and the allocations of a repeated prediction,
// and writes MODEL.labels and, if the picture suits the network as it is, MODEL.scores.
#include <algorithm>
#include <atomic>
#include <chrono>
#include <cstdlib>
#include <fstream>
#include <iostream>
#include <iterator>
#include <new>
#include <thread>
#include <vector>

#include "hyperseg.h"

std::atomic<long> allocations{0};

#if defined(COUNT_ALLOCATIONS)
void* operator new(size_t bytes, std::align_val_t alignment) {
  ++allocations;
  const size_t unit = static_cast<size_t>(alignment);
  if (void* data = std::aligned_alloc(unit, (bytes / unit + 1) * unit)) return data;
  throw std::bad_alloc();
}
void* operator new(size_t bytes) { return operator new (bytes, std::align_val_t{16}); }
#endif

template <typename T>
void write(const std::string& path, const std::vector<T>& values) {
  std::ofstream(path, std::ios::binary)
      .write(reinterpret_cast<const char*>(values.data()), values.size() * sizeof(T));
}

// Two frames: the picture, which keeps its labels, and the same moved up by a row.
int run_stream(hyperseg_stream* stream, const hyperseg_image& image,
               const std::vector<int32_t>& labels, long& repeated) {
  std::vector<int32_t> own(labels.size());
  std::vector<uint8_t> moved(image.pixels, image.pixels + 3 * labels.size());
  std::rotate(moved.begin(), moved.begin() + 3 * image.width, moved.end());
  hyperseg_image next = image;
  next.pixels = moved.data();
  if (const int status = hyperseg_stream_predict_int32(stream, &image, own.data(), nullptr))
    return status;
  if (own != labels) std::abort();
  repeated -= allocations;
  const int status = hyperseg_stream_predict_int32(stream, &next, own.data(), nullptr);
  repeated += allocations;
  return status;
}

int run(const hyperseg_model* model, const std::string& path, const hyperseg_image& image,
        int callers, long& repeated) {
  const size_t area = static_cast<size_t>(image.width) * image.height;
  std::vector<int32_t> labels(area);
  std::vector<float> confidence(area);
  const auto predict = [&](auto& into, float* also) {
    return hyperseg_predict_int32(model, &image, into.data(), also);
  };
  if (const int status = predict(labels, confidence.data())) return status;
  write(path + ".labels", labels);

  std::vector<std::thread> threads;
  for (int i = 0; i < callers; ++i) {
    threads.emplace_back([&] {
      std::vector<int32_t> own(area);
      for (int round = 0; round < 3; ++round) {
        if (predict(own, nullptr) || own != labels) std::abort();
        if (round) continue;
        hyperseg_stop_when([](void*) { return 1; }, nullptr);  // A quick call ends before it asks.
        const int status = predict(own, nullptr);
        if (status != HYPERSEG_STOPPED && (status || own != labels)) std::abort();
        hyperseg_stop_when(nullptr, nullptr);
      }
    });
  }
  for (std::thread& thread : threads) thread.join();
#if defined(COUNT_ALLOCATIONS)
  std::this_thread::sleep_for(std::chrono::milliseconds(50));  // The helpers have started by then.
  repeated = -allocations;
  for (int round = 0; round < 3; ++round) predict(labels, confidence.data());
#endif
  repeated += allocations;

  const size_t factor = hyperseg_output_stride(model);
  std::vector<float> scores(area / factor / factor * hyperseg_class_count(model));
  if (!hyperseg_scores(model, &image, scores.data())) write(path + ".scores", scores);

  if (image.width % 2 == 0 && !callers) return 0;  // A few of the jobs are enough for streams.
  hyperseg_stream* stream;
  int status = hyperseg_stream_create(model, &stream);
  if (!status) status = run_stream(stream, image, labels, repeated);
  hyperseg_stream_free(stream);
  return status;
}

int main() {
  std::string path, picture;
  for (int height, width, threads, callers;
       std::cin >> path >> picture >> height >> width >> threads >> callers;) {
    std::ifstream file(picture, std::ios::binary);
    const std::vector<uint8_t> pixels(std::istreambuf_iterator<char>(file), {});
    hyperseg_model* model;
    long repeated = 0;
    int status = hyperseg_load(path.c_str(), threads, &model);
    if (!status)
      status = run(model, path, {pixels.data(), width, height, 0, 0, 0}, callers, repeated);
    std::cout << status << ' ' << (model ? hyperseg_instruction_set(model) : "none") << ' '
              << repeated << std::endl;
    hyperseg_free(model);
  }
}
