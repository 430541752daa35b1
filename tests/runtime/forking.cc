// Forks again and again while other threads use the model that is named, and predicts in each
// child.
#include <sys/wait.h>
#include <unistd.h>

#include <atomic>
#include <cstdio>
#include <thread>
#include <vector>

#include "hyperseg.h"

hyperseg_model* model;

// A fitted image of this size is refused at once, so such calls are mostly around the model's lock.
std::vector<uint8_t> predict(int fitted) {
  const uint8_t pixels[] = {0, 50, 100, 150, 200, 250};
  const hyperseg_image image{pixels, 3, 2, 0, HYPERSEG_GREY, fitted};
  std::vector<uint8_t> labels(6);
  if (hyperseg_predict(model, &image, labels.data(), nullptr)) labels.clear();
  return labels;
}

int main(int, char** words) {
  if (hyperseg_load(words[1], 2, &model) || hyperseg_set_scale(model, 1)) return 1;
  const std::vector<uint8_t> expected = predict(0);
  std::atomic<bool> done{false};
  std::vector<std::thread> threads;
  for (int i = 0; i < 4; ++i) {
    threads.emplace_back([&, i] {
      while (!done) predict(i > 0);
    });
  }
  int failed = expected.empty();
  for (int i = 0; i < 500 && !failed; ++i) {
    if (!fork()) {
      alarm(30);
      const bool same = predict(0) == expected;
      hyperseg_free(model);
      _exit(!same);
    }
    int status = 1;
    wait(&status);
    failed += status != 0;
  }
  done = true;
  for (std::thread& thread : threads) thread.join();
  std::printf("%d children failed\n", failed);
}
