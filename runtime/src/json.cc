#include "json.h"

#include <cmath>
#include <locale>
#include <sstream>

namespace hyperseg {

class JsonParser {
 public:
  explicit JsonParser(std::string_view text) : rest_(text) {}

  Json whole() {
    Json json = value(0);
    skip_space();
    check(rest_.empty());
    return json;
  }

 private:
  static constexpr int kMaxDepth = 16, kMaxValues = 200'000;
  static void check(bool holds) { require(holds, "its header is not valid JSON"); }

  void skip_space() {
    rest_.remove_prefix(std::min(rest_.size(), rest_.find_first_not_of(" \t\r\n")));
  }
  bool take(std::string_view word) {
    const bool found = rest_.substr(0, word.size()) == word;
    if (found) rest_.remove_prefix(word.size());
    return found;
  }
  bool token(std::string_view word) { return skip_space(), take(word); }
  char next() {
    check(!rest_.empty());
    const char c = rest_[0];
    return rest_.remove_prefix(1), c;
  }

  Json value(int depth) {
    require(depth < kMaxDepth && ++values_ < kMaxValues, "its header holds too much");
    Json json;
    if (token("{")) {
      json.kind_ = Json::Kind::kObject;
      children(json, "}", depth);
    } else if (take("[")) {
      json.kind_ = Json::Kind::kList;
      children(json, "]", depth);
    } else if (take("\"")) {
      json.kind_ = Json::Kind::kText, json.text_ = text();
    } else if (const bool yes = take("true"); yes || take("false")) {
      json.kind_ = Json::Kind::kBoolean, json.number_ = yes;
    } else if (!take("null")) {
      json.kind_ = Json::Kind::kNumber, json.number_ = number();
    }
    return json;
  }

  void children(Json& parent, std::string_view end, int depth) {
    if (token(end)) return;
    do {
      std::string key;
      if (parent.kind_ == Json::Kind::kObject) {
        check(token("\""));
        key = text();
        check(token(":"));
      }
      parent.children_.push_back(value(depth + 1));
      parent.children_.back().key_ = std::move(key);
    } while (token(","));
    check(token(end));
  }

  double number() {
    const std::string_view digits = rest_.substr(0, rest_.find_first_not_of("0123456789+-.eE"));
    check(!digits.empty() && digits.size() < 40);
    rest_.remove_prefix(digits.size());
    double result = 0;
    if (digits.size() < 16 && digits.find_first_not_of("0123456789") == digits.npos) {
      for (const char digit : digits) result = 10 * result + (digit - '0');
      return result;
    }
    std::istringstream stream{std::string(digits)};
    stream.imbue(std::locale::classic());  // The program's own may have a decimal comma.
    check(stream >> result && stream.eof());
    return result;
  }

  std::string text() {
    constexpr std::string_view kEscapes = "\"\\/bfnrt", kMeanings = "\"\\/\b\f\n\r\t";
    std::string result;
    for (char c; (c = next()) != '"';) {
      if (c != '\\') {
        result += c;
      } else if (take("u")) {
        append_utf8(code_point(), result);
      } else {
        const size_t escape = kEscapes.find(next());
        check(escape != kEscapes.npos);
        result += kMeanings[escape];
      }
    }
    return result;
  }

  uint32_t code_unit() {
    uint32_t unit = 0;
    for (int i = 0; i < 4; ++i) {
      const size_t digit = std::string_view("0123456789abcdefABCDEF").find(next());
      check(digit != std::string_view::npos);
      unit = 16 * unit + (digit < 16 ? digit : digit - 6);
    }
    return unit;
  }

  // Half of a surrogate pair, or a NUL, which C's strings cannot hold, becomes U+FFFD.
  uint32_t code_point() {
    const uint32_t first = code_unit();
    if (first >> 10 == 0x36 && take("\\u")) {
      const uint32_t second = code_unit();
      if (second >> 10 == 0x37) return 0x10000 + ((first & 1023) << 10) + (second & 1023);
    }
    return first == 0 || first >> 11 == 0x1b ? 0xfffd : first;
  }

  static void append_utf8(uint32_t point, std::string& to) {
    const int more = (point >= 0x80) + (point >= 0x800) + (point >= 0x10000);
    to += static_cast<char>((more ? 0xff80 >> more : 0) | point >> 6 * more);
    for (int i = more - 1; i >= 0; --i) to += static_cast<char>(0x80 | (point >> 6 * i & 63));
  }

  std::string_view rest_;
  int values_ = 0;
};

Json Json::parse(std::string_view text) { return JsonParser(text).whole(); }

void Json::expect(bool holds) const {
  if (!holds) damaged((key_.empty() ? "an entry" : in_quotes(key_)) + " has a wrong value");
}

const std::vector<Json>& Json::members() const { return expect(kind_ == Kind::kObject), children_; }

const Json* Json::find(std::string_view key) const {
  for (const Json& member : members()) {
    if (member.key_ == key && member.kind_ != Kind::kNull) return &member;
  }
  return nullptr;
}

const Json& Json::operator[](std::string_view key) const {
  const Json* found = find(key);
  if (!found) damaged(in_quotes(std::string(key)) + " is missing");
  return *found;
}

const std::vector<Json>& Json::items(size_t min_count, size_t max_count) const {
  expect(kind_ == Kind::kList && children_.size() >= min_count && children_.size() <= max_count);
  return children_;
}

const std::string& Json::text() const { return expect(kind_ == Kind::kText), text_; }

double Json::number(double least, double most) const {
  return expect(kind_ == Kind::kNumber && number_ >= least && number_ <= most), number_;
}

Index Json::integer(Index least, Index most) const {
  expect(number(least, most) == std::floor(number_));
  return static_cast<Index>(number_);
}

bool Json::boolean() const { return expect(kind_ == Kind::kBoolean), number_ != 0; }

Index Json::choice(std::initializer_list<std::string_view> names) const {
  const auto found = std::find(names.begin(), names.end(), text());
  return expect(found != names.end()), found - names.begin();
}

}  // namespace hyperseg
