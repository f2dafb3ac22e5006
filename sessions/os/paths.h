#pragma once

#include <string>
#include <string_view>

// None of these looks at the disk, so none can hang on a mount.
namespace tailorfs {

// A relative `path` starts at `folder`, or at the current one. Keeps "..", whose meaning depends on symlinks.
std::string absolute_path(std::string_view path, std::string_view folder = "");
std::string parent_folder(std::string_view path);
// Whether `path` is `folder` or lies under it. Both must be resolved.
bool is_within(std::string_view path, std::string_view folder);

std::string home_folder();
// As the XDG base directory specification has it.
std::string default_cache_dir(std::string_view session);
std::string default_state_dir(std::string_view session);

}  // namespace tailorfs
