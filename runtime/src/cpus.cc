#include "cpus.h"

#include <fstream>
#include <sstream>
#include <thread>
#include <vector>

#if defined(__linux__)
#include <sched.h>
#endif

namespace hyperseg {
namespace {

// Of two limits, of which 0 is none.
Index tighter(Index a, Index b) { return a && b ? std::min(a, b) : std::max(a, b); }

std::vector<std::string> split(const std::string& text, char separator) {
  std::vector<std::string> parts;
  std::istringstream stream(text);
  for (std::string part; std::getline(stream, part, separator);) parts.push_back(part);
  return parts;
}

bool lists_cpu(const std::string& names) { return ("," + names + ",").find(",cpu,") != names.npos; }

// mountinfo writes a space, a tab, a newline or a backslash as three octal digits.
std::string unescaped(std::string path) {
  for (size_t at = 0; (at = path.find('\\', at)) != path.npos && at + 3 < path.size(); ++at) {
    const auto digit = [&](size_t i) { return path[at + i] - '0'; };
    path.replace(at, 4, 1, static_cast<char>(64 * digit(1) + 8 * digit(2) + digit(3)));
  }
  return path;
}

// This process's cgroup, or "". The lines are "NUMBER:CONTROLLERS:PATH", with none in version 2.
std::string own_group(const std::string& root, bool version_2) {
  std::ifstream file(root + "/proc/self/cgroup");
  for (std::string number, controllers, path; std::getline(file, number, ':') &&
                                              std::getline(file, controllers, ':') &&
                                              std::getline(file, path);) {
    if (version_2 ? controllers.empty() : lists_cpu(controllers)) return path;
  }
  return "";
}

// No limit is "max" in version 2, and -1 in version 1.
Index quota_in(const std::string& folder, bool version_2) {
  Index quota = 0, period = 0;
  const auto open = [&](const char* name) {
    std::ifstream file(folder + name);
    file.imbue(std::locale::classic());  // The program's own may group digits with spaces.
    return file;
  };
  if (version_2) {
    open("/cpu.max") >> quota >> period;
  } else {
    open("/cpu.cfs_quota_us") >> quota;
    open("/cpu.cfs_period_us") >> period;
  }
  return quota > 0 && period > 0 ? (quota - 1) / period + 1 : 0;
}

}  // namespace

Index cpu_quota(const std::string& root) {
  Index cpus = 0;
  std::ifstream mounts(root + "/proc/self/mountinfo");
  for (std::string line; std::getline(mounts, line);) {
    // "ID PARENT DEVICE TOP FOLDER OPTIONS [TAGS] - TYPE SOURCE CONTROLLERS"
    const size_t dash = line.find(" - cgroup");
    if (dash == line.npos) continue;
    const auto place = split(line.substr(0, dash), ' '), kind = split(line.substr(dash + 3), ' ');
    const bool version_2 = kind[0] == "cgroup2";
    if (place.size() < 5 || !(version_2 || lists_cpu(kind.back()))) continue;

    // A container often has only its own part of the tree mounted, from `top` down.
    const std::string top = place[3] == "/" ? "" : unescaped(place[3]);
    std::string group = own_group(root, version_2);
    if (group == "/")
      group = top;
    else if (group.empty() || (group + "/").rfind(top + "/", 0) != 0)
      continue;
    for (group.erase(0, top.size());; group.erase(group.rfind('/'))) {
      cpus = tighter(cpus, quota_in(root + unescaped(place[4]) + group, version_2));
      if (group.empty()) break;
    }
  }
  return cpus;
}

Index usable_cpus() {
  Index cpus = std::max(1u, std::thread::hardware_concurrency());
#if defined(__linux__)
  cpu_set_t allowed;
  if (sched_getaffinity(0, sizeof allowed, &allowed) == 0) cpus = CPU_COUNT(&allowed);
  cpus = tighter(cpus, cpu_quota());
#endif
  return cpus;
}

}  // namespace hyperseg
