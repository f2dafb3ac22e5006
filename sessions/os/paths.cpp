#include "sessions/os/paths.h"

#include <fmt/format.h>
#include <pwd.h>
#include <unistd.h>

#include <cstdlib>
#include <filesystem>

#include "sessions/os/text.h"

namespace tailorfs {
namespace {

// Empty unless the variable holds an absolute path.
std::string folder_from_environment(const char* variable) {
  const char* value = std::getenv(variable);
  return value != nullptr && value[0] == '/' ? value : "";
}

std::string xdg_folder(const char* variable, std::string_view under_home, std::string_view session) {
  const std::string base = folder_from_environment(variable);
  return absolute_path(fmt::format("tailorfs/{}", session),
                       base.empty() ? absolute_path(under_home, home_folder()) : base);
}

}  // namespace

std::string absolute_path(std::string_view path, std::string_view folder) {
  std::error_code ignored;
  const std::filesystem::path base = folder.empty() ? std::filesystem::current_path(ignored) : folder;
  const std::string joined = base / path;
  std::string tidy;
  for (const std::string_view name : split(joined, '/')) {
    if (name != ".") tidy += fmt::format("/{}", name);
  }
  return tidy.empty() ? "/" : tidy;
}

std::string parent_folder(std::string_view path) { return std::filesystem::path(path).parent_path(); }

bool is_within(std::string_view path, std::string_view folder) {
  return path.starts_with(folder) && (path.size() == folder.size() || folder == "/" || path[folder.size()] == '/');
}

std::string home_folder() {
  if (std::string home = folder_from_environment("HOME"); !home.empty()) return home;
  const passwd* user = getpwuid(geteuid());
  return user != nullptr ? user->pw_dir : "/";
}

std::string default_cache_dir(std::string_view session) { return xdg_folder("XDG_CACHE_HOME", ".cache", session); }

std::string default_state_dir(std::string_view session) {
  return xdg_folder("XDG_STATE_HOME", ".local/state", session);
}

}  // namespace tailorfs
