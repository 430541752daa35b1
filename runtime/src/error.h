// The one exception. The C interface turns it into a status and a message.
#pragma once

#include <stdexcept>
#include <string>

#include "hyperseg.h"
#include "kernels/basics.h"

namespace hyperseg {

struct Error : std::runtime_error {
  Error(hyperseg_status status, const std::string& message)
      : std::runtime_error(message), status(status) {}
  hyperseg_status status;
};

[[noreturn]] inline void damaged(const std::string& cause) {
  throw Error(HYPERSEG_BAD_MODEL, "the model is damaged: " + cause + ". Copy or export it again.");
}

inline void require(bool holds, const char* otherwise) {
  if (!holds) damaged(otherwise);
}

inline std::string describe(Size size) {
  return std::to_string(size.height) + "x" + std::to_string(size.width);
}

// A name from a file, made safe to print.
inline std::string in_quotes(std::string name) {
  if (name.size() > 60) name.resize(60);
  for (char& c : name) c = c < ' ' || c > '~' ? '?' : c;
  return "'" + name + "'";
}

}  // namespace hyperseg
