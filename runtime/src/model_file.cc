#include "model_file.h"

#include <array>
#include <cerrno>
#include <cstdio>
#include <cstring>
#include <filesystem>
#include <fstream>

namespace hyperseg {
namespace {

constexpr int kFormatVersion = 2;
constexpr Index kMaxFileBytes = Index{1} << 30, kMaxHeaderBytes = 8 << 20;
// After the header's length come kMagic, the version, kChecksumKey and eight hexadecimal digits.
// They are the checksum of every other byte of the file.
constexpr std::string_view kMagic = R"({"__metadata__":{"hyperseg_format":")";
constexpr std::string_view kChecksumKey = R"(","crc32":")";
constexpr size_t kStartBytes = 72;

// zlib's CRC-32, sixteen bytes at a time.
class Checksum {
 public:
  Checksum() {
    for (uint32_t i = 0; i < 256; ++i) {
      uint32_t crc = i;
      for (int bit = 0; bit < 8; ++bit) crc = crc >> 1 ^ (crc & 1 ? 0xedb88320 : 0);
      table_[i] = crc;
    }
    for (size_t i = 256; i < table_.size(); ++i)
      table_[i] = table_[i - 256] >> 8 ^ table_[table_[i - 256] & 255];
  }

  void add(const void* data, size_t count) {
    const auto* p = static_cast<const uint8_t*>(data);
    uint32_t crc = crc_;
    for (; count >= 16; count -= 16, p += 16) {
      uint32_t next = 0;
      UNROLL for (int i = 15; i >= 0; --i) next ^=
          table_[256 * (15 - i) + (p[i] ^ (i < 4 ? crc >> 8 * i & 255 : 0))];
      crc = next;
    }
    for (; count; --count) crc = crc >> 8 ^ table_[(crc ^ *p++) & 255];
    crc_ = crc;
  }

  std::string digits() const {
    char text[9];
    std::snprintf(text, sizeof text, "%08x", static_cast<unsigned>(~crc_));
    return text;
  }

 private:
  std::vector<uint32_t> table_ = std::vector<uint32_t>(16 * 256);
  uint32_t crc_ = ~0u;
};

// Checks the start of a file, and returns where the checksum's digits are.
size_t check_start(std::string_view start) {
  if (start.size() < 8 + kMagic.size() || start.substr(8, kMagic.size()) != kMagic) {
    throw Error(HYPERSEG_BAD_MODEL,
                "this is not a native model. Write one with hyperseg-jax export --format=native.");
  }
  require(start.size() == kStartBytes, "it is cut short");
  size_t at = 8 + kMagic.size();
  int version = 0;
  for (const size_t end = at + 6; at < end && start[at] >= '0' && start[at] <= '9'; ++at)
    version = 10 * version + (start[at] - '0');
  if (version > kFormatVersion) {
    throw Error(HYPERSEG_NEWER_MODEL, "the model has format version " + std::to_string(version) +
                                          ", and this runtime reads up to " +
                                          std::to_string(kFormatVersion) + ". Upgrade it.");
  }
  require(version > 0 && start.substr(at, kChecksumKey.size()) == kChecksumKey,
          "it has no version or no checksum");
  return at + kChecksumKey.size();
}

[[noreturn]] void cannot_read(const std::string& cause) {
  throw Error(HYPERSEG_CANNOT_READ,
              "cannot read it: " + cause + ". Give the path of a file that export wrote.");
}

}  // namespace

ModelFile::ModelFile(uint64_t size, const Read& read) {
  std::string head(std::min<uint64_t>(size, kStartBytes), '\0');
  read(head.data(), head.size());
  const size_t digits = check_start(head);
  if (size > kMaxFileBytes)
    throw Error(HYPERSEG_TOO_LARGE, "the file is over the limit of 1 GiB. Export a smaller model.");
  uint64_t header_bytes;
  std::memcpy(&header_bytes, head.data(), 8);
  require(header_bytes >= kStartBytes && header_bytes <= kMaxHeaderBytes,
          "its header has an impossible length");
  require(header_bytes <= size - 8, "it is cut short");
  head.resize(8 + header_bytes);
  read(head.data() + kStartBytes, head.size() - kStartBytes);
  header_ = Json::parse(std::string_view(head).substr(8));
  data_bytes_ = size - head.size();
  index_tensors();

  Checksum checksum;
  checksum.add(head.data(), digits);
  checksum.add(head.data() + digits + 8, head.size() - digits - 8);
  char* data = data_.ensure<char>(data_bytes_);
  constexpr Index kPiece = 256 << 10;  // It is summed while it is in the cache.
  for (Index done = 0; done < data_bytes_; done += kPiece) {
    const Index count = std::min(kPiece, data_bytes_ - done);
    read(data + done, count);
    checksum.add(data + done, count);
  }
  require(checksum.digits() == head.substr(digits, 8), "its checksum does not match");
}

// The tensors follow one another without gaps, in the header's order.
void ModelFile::index_tensors() {
  std::vector<std::pair<StoredTensor*, Index>> starts;
  Index end = 0;
  for (const Json& entry : header_.members()) {
    if (entry.key() == "__metadata__") continue;
    const Index item = entry["dtype"].choice({"F32", "I32", "I8", "U8"}) < 2 ? 4 : 1;
    StoredTensor tensor{entry["dtype"].text(), {}, nullptr, item};
    for (const Json& side : entry["shape"].items(1, 4)) {
      tensor.shape.push_back(side.integer(0, kMaxFileBytes));
      tensor.bytes *= tensor.shape.back();
      require(tensor.bytes <= kMaxFileBytes, "a tensor is larger than any file");
    }
    const auto& offsets = entry["data_offsets"].items(2, 2);
    require(offsets[0].integer(0, kMaxFileBytes) == end && end % item == 0 &&
                offsets[1].integer(0, kMaxFileBytes) == end + tensor.bytes,
            "a tensor's offsets do not fit its shape");
    const auto [place, is_new] = tensors_.emplace(entry.key(), tensor);
    require(is_new, "two tensors have one name");
    starts.emplace_back(&place->second, end);
    end += tensor.bytes;
  }
  require(end <= data_bytes_, "it is cut short");
  require(end == data_bytes_, "it has bytes after its end");
  const char* data = data_.ensure<char>(data_bytes_);
  for (const auto& [tensor, start] : starts) tensor->data = data + start;
}

const StoredTensor& ModelFile::tensor(const std::string& name) const {
  const auto found = tensors_.find(name);
  if (found == tensors_.end()) damaged("the tensor " + in_quotes(name) + " is missing");
  return found->second;
}

ModelFile ModelFile::open(const char* path) {
#if defined(_WIN32)
  const std::filesystem::path name = std::filesystem::u8path(path);
#else
  const std::filesystem::path name = path;
#endif
  std::error_code error;
  const uint64_t size = std::filesystem::file_size(name, error);  // Only a regular file has one.
  if (error) cannot_read(error.message());
  std::ifstream stream(name, std::ios::binary);
  if (!stream) cannot_read(std::generic_category().message(errno));
  return ModelFile(size, [&](void* to, size_t count) {
    if (!stream.read(static_cast<char*>(to), count)) cannot_read("it ended early");
  });
}

}  // namespace hyperseg
