// A libFuzzer target: loads a model, and predicts with it if it is accepted. An input is a whole
// file. Mutations keep its length field and its checksum right, to reach the checks behind them.
#include <algorithm>
#include <array>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <new>
#include <random>
#include <string>
#include <string_view>
#include <vector>

#include "hyperseg.h"

extern "C" size_t LLVMFuzzerMutate(uint8_t* data, size_t size, size_t max_size);

namespace {

// A valid model may ask for gigabytes, and for minutes to fill them.
constexpr size_t kMaxBufferBytes = 8 << 20;
bool refused_memory;

struct Tally {
  long inputs = 0, predicted = 0;
  ~Tally() { std::printf("%ld %ld\n", inputs, predicted); }
} tally;

// Each new refusal joins the corpus, which is soon mostly files whose mutants never reach a kernel.
// So half of the mutants are made from the files that predicted before mutation began.
std::vector<std::string> working_files;
bool mutating;

// The values that a number, or anything else in the header, is replaced by.
const std::vector<std::string> kNumbers{
    "-1",         "0",     "1",     "2",       "3",          "4",          "5",
    "7",          "8",     "16",    "17",      "64",         "0.5",        "1e-9",
    "257",        "16384", "1e300", "1000000", "2147483648", "4294967297", "9223372036854775808",
    "-2147483648"};
const std::vector<std::string> kOthers{"null",
                                       "true",
                                       "false",
                                       "[]",
                                       "{}",
                                       "[0,0]",
                                       "[1,1,1]",
                                       "1e999",
                                       "\\",
                                       "\\ud800",
                                       "\\u00",
                                       "silu",
                                       "hidden",
                                       "pad",
                                       "F32",
                                       "I32",
                                       "I8",
                                       "U8",
                                       "native",
                                       "\"",
                                       "}",
                                       "",
                                       std::string(99, '['),
                                       std::string(1, '\0')};

// zlib's CRC-32.
uint32_t crc32(uint32_t crc, const char* p, size_t count) {
  static uint32_t table[256];
  for (uint32_t i = table[255] ? 256 : 0; i < 256; ++i) {
    uint32_t entry = i;
    for (int bit = 0; bit < 8; ++bit) entry = entry >> 1 ^ (entry & 1 ? 0xedb88320 : 0);
    table[i] = entry;
  }
  for (crc = ~crc; count; --count) crc = crc >> 8 ^ table[(crc ^ *p++) & 255];
  return ~crc;
}

class Mutant {
 public:
  Mutant(const char* file, size_t size, unsigned seed) : random_(seed) {
    uint64_t length = 0;
    if (size >= 8) std::memcpy(&length, file, 8), file += 8, size -= 8;
    header_.assign(file, std::min<uint64_t>(length, size));
    data_.assign(file + header_.size(), file + size);
    if (header_.empty()) header_ = "0";
  }

  std::string mutate() {
    const size_t kind = below(16);
    if (kind < 6)
      change_number();
    else if (kind < 9)
      change_word();
    else if (kind < 10)
      drop_or_repeat_entry();
    else if (kind < 11)
      change_bytes();
    else if (kind < 14)
      change_shapes();
    else
      change_data();
    return sealed();
  }

 private:
  static constexpr const char* kDigits = "0123456789";
  static constexpr const char* kPunctuation = "{}[]:,\"\\";
  struct Span {
    size_t at, size;
  };

  size_t below(size_t count) { return random_() % count; }
  const std::string& pick(const std::vector<std::string>& from) { return from[below(from.size())]; }
  std::string text(Span span) const { return header_.substr(span.at, span.size); }
  void replace(Span span, const std::string& by) { header_.replace(span.at, span.size, by); }
  size_t clip(size_t at) const { return std::min(at, header_.size()); }

  // Mostly in the plan, which the tensors' entries follow.
  size_t place() {
    const size_t plan = header_.find("\\\"steps\\\""), end = header_.find("\"dtype\"");
    const size_t from = std::min(plan, header_.find("\"plan\""));
    return below(8) && from < end && end != header_.npos ? from + below(end - from)
                                                         : below(header_.size());
  }
  // The next number that is no part of a name.
  Span number(size_t at) const {
    while ((at = header_.find_first_of(kDigits, at + 1)) != header_.npos) {
      if (std::strchr(":[, ", header_[at - 1]))
        return {at, clip(header_.find_first_not_of("0123456789.e-", at)) - at};
    }
    return {header_.size(), 0};
  }
  Span word(size_t at) const {
    at = clip(header_.find_first_not_of(kPunctuation, header_.find_first_of(kPunctuation, at)));
    return {at, clip(header_.find_first_of(kPunctuation, at)) - at};
  }
  std::string near(Span span) {
    return std::to_string(std::strtoul(text(span).c_str(), nullptr, 10) + (below(2) ? 1 : -1ul));
  }

  void change_number() {
    const Span span = number(place());
    const size_t kind = below(4);
    replace(span, kind < 2 ? pick(kNumbers) : kind == 2 ? near(span) : text(number(place())));
  }

  // What follows the same key elsewhere is often nearly right.
  void change_word() {
    const Span key = word(place()), span = word(key.at);
    const Span twin = word(clip(header_.find(text(key), place())));
    const std::string old = text(span);
    replace(span, old == "true"    ? "false"
                  : old == "false" ? "true"
                  : below(3)       ? text(twin)
                                   : pick(kOthers));
  }

  // From a comma to the next one at its depth.
  void drop_or_repeat_entry() {
    const size_t at = clip(header_.find(',', place()));
    size_t end = clip(at + 1);
    for (int depth = 0; end < header_.size() && (depth || !std::strchr(",]}", header_[end])); ++end)
      depth += !!std::strchr("[{", header_[end]) - !!std::strchr("]}", header_[end]);
    const Span span{at, end - at};
    replace(span, below(3) ? "" : text(span) + text(span));
  }

  void change_bytes() {
    const size_t at = below(header_.size());
    std::string bytes = text({at, 16});
    const size_t size = bytes.size();
    bytes.resize(32);
    bytes.resize(LLVMFuzzerMutate(reinterpret_cast<uint8_t*>(bytes.data()), size, bytes.size()));
    replace({at, size}, bytes);
  }

  // Changes one side of a tensor, or every side of that length, and gives the tensors data to fit.
  void change_shapes() {
    const size_t chosen = number(clip(header_.find("\"shape\":[", below(header_.size())))).at;
    const Span side = below(2) ? number(chosen - 1) : number(chosen);
    const std::string old = text(side), by = below(2) ? pick(kNumbers) : near(side);
    const bool everywhere = below(3);
    std::string data;
    for (size_t at = 0; (at = header_.find("\"dtype\":\"", at + 1)) != header_.npos;) {
      double bytes = text({at, 12}).back() == '2' ? 4 : 1;
      Span span = number(at);
      for (; span.size && span.at < header_.find(']', at); span = number(span.at)) {
        if (everywhere ? text(span) == old : span.at == side.at)
          replace(span, by), span.size = by.size();
        bytes *= std::strtod(text(span).c_str(), nullptr);
      }
      if (!(bytes >= 0 && bytes + data.size() < kMaxBufferBytes)) return;
      const size_t from = std::strtoul(text(span).c_str(), nullptr, 10), begin = data.size();
      data.append(data_, std::min(from, data_.size()), bytes).resize(begin + bytes, 1);
      replace(number(span.at), std::to_string(data.size()));
      replace(span, std::to_string(begin));
    }
    data_ = data;
  }

  // Any bits: NaN, infinities, and the largest integers.
  void change_data() {
    const Span begin = number(clip(header_.find("\"data_offsets\"", below(header_.size()))));
    const size_t end = std::strtoul(text(number(begin.at)).c_str(), nullptr, 10), kind = below(6);
    for (size_t i = std::strtoul(text(begin).c_str(), nullptr, 10);
         i < std::min(end, data_.size());)
      data_[i++] = kind < 4 ? "\x7f\x80\xff"[kind] : random_();
  }

  std::string sealed() const {
    const uint64_t length = header_.size();
    std::string file = std::string(reinterpret_cast<const char*>(&length), 8) + header_ + data_;
    if (const size_t key = file.find("\"crc32\":\""), at = key + 9; key < 64 && at + 8 < length) {
      char digits[9];
      std::snprintf(digits, sizeof digits, "%08x",
                    crc32(crc32(0, file.data(), at), &file[at + 8], file.size() - at - 8));
      file.replace(at, 8, digits);
    }
    return file;
  }

  std::minstd_rand random_;
  std::string header_, data_;
};

// A file may be damaged, newer or too large, and nothing else.
bool succeeded(hyperseg_status status) {
  if (status == HYPERSEG_OK) return true;
  const bool expected = status == HYPERSEG_BAD_MODEL || status == HYPERSEG_NEWER_MODEL ||
                        status == HYPERSEG_TOO_LARGE ||
                        (status == HYPERSEG_OUT_OF_RESOURCES && refused_memory);
  if (!expected) std::fprintf(stderr, "Status %d: %s\n", status, hyperseg_last_error()), abort();
  return false;
}

}  // namespace

// The runtime's buffers are its only aligned allocations.
void* operator new(size_t bytes, std::align_val_t alignment) {
  void* data;
  if (bytes <= kMaxBufferBytes && !posix_memalign(&data, static_cast<size_t>(alignment), bytes))
    return data;
  refused_memory = true;
  throw std::bad_alloc();
}
void operator delete(void* data, std::align_val_t) noexcept { std::free(data); }

extern "C" size_t LLVMFuzzerCustomMutator(uint8_t* data, size_t size, size_t max_size,
                                          unsigned seed) {
  mutating = true;
  std::mt19937 random(seed);
  std::string_view parent(reinterpret_cast<char*>(data), size);
  if (random() % 2 && !working_files.empty())
    parent = working_files[random() % working_files.size()];
  const std::string file = Mutant(parent.data(), parent.size(), random()).mutate();
  if (file.size() > max_size) return size;
  return std::memcpy(data, file.data(), file.size()), file.size();
}

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  constexpr int kWidth = 45, kHeight = 34;
  std::vector<uint8_t> pixels(3 * kWidth * kHeight);
  std::generate(pixels.begin(), pixels.end(), std::minstd_rand());
  std::vector<int32_t> labels(kWidth * kHeight);
  std::vector<float> confidence(labels.size());
  const hyperseg_image image{pixels.data(), kWidth, kHeight, 0, 0, 0};

  hyperseg_model* model;
  refused_memory = false, ++tally.inputs;
  if (!succeeded(hyperseg_load_bytes(data, size, 1 + size % 2, &model))) return 0;
  if (succeeded(hyperseg_predict_int32(model, &image, labels.data(), confidence.data()))) {
    ++tally.predicted;
    if (!mutating) working_files.emplace_back(data, data + size);
    for (const int32_t label : labels) {
      if (!hyperseg_class_name(model, label) || !hyperseg_class_colour(model, label)) abort();
    }
  }
  hyperseg_free(model);
  return 0;
}
