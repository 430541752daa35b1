// The container: a safetensors file whose header starts with the format's version and a CRC-32.
#pragma once

#include <functional>
#include <unordered_map>

#include "json.h"
#include "kernels/scratch.h"

namespace hyperseg {

struct StoredTensor {
  std::string dtype;
  std::vector<Index> shape;
  const void* data;
  Index bytes;
};

class ModelFile {
 public:
  // Copies the next `count` bytes to `to`, or throws.
  using Read = std::function<void(void* to, size_t count)>;

  ModelFile(uint64_t size, const Read& read);
  static ModelFile open(const char* path);

  const Json& metadata() const { return header_["__metadata__"]; }
  const StoredTensor& tensor(const std::string& name) const;
  Index data_bytes() const { return data_bytes_; }

 private:
  void index_tensors();

  Json header_;
  std::unordered_map<std::string, StoredTensor> tensors_;
  AlignedBuffer data_;
  Index data_bytes_ = 0;
};

}  // namespace hyperseg
