// Reads JSON from an untrusted file. Asking for what is not there throws "damaged".
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "error.h"

namespace hyperseg {

class Json {
 public:
  static Json parse(std::string_view text);

  const Json* find(std::string_view key) const;  // Null if it is missing, or is JSON's null.
  const Json& operator[](std::string_view key) const;
  const std::string& key() const { return key_; }

  const std::vector<Json>& members() const;
  const std::vector<Json>& items(size_t min_count, size_t max_count) const;
  const std::string& text() const;
  double number(double least, double most) const;
  Index integer(Index least, Index most) const;
  bool boolean() const;
  // The position of this text among `names`.
  Index choice(std::initializer_list<std::string_view> names) const;

 private:
  friend class JsonParser;
  enum class Kind { kNull, kBoolean, kNumber, kText, kList, kObject };
  void expect(bool holds) const;

  Kind kind_ = Kind::kNull;
  double number_ = 0;
  std::string key_, text_;  // The items of a list have no key.
  std::vector<Json> children_;
};

}  // namespace hyperseg
