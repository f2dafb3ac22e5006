#include "proxy-client/cache/unlisted_names.h"

#include <strings.h>

#include <algorithm>
#include <array>

namespace tailorfs {
namespace {

constexpr std::string_view kSigils = ".~#@";
constexpr auto kCustomaryNames = std::to_array<std::string_view>(
    {".zfs", ".ckpt", ".checkpoint", ".lustre", ".ifsvar", ".panfs", ".meta", ".vast_trash", "@Recently-Snapshot"});

}  // namespace

bool UnlistedNames::contains(const std::string& name) {
  // Such as .snap, .snapshot, .snapshots and ~snapshot.
  if (name.find_first_of(kSigils) == 0 && strncasecmp(&name[1], "snap", 4) == 0) return true;
  return std::ranges::count(kCustomaryNames, name) > 0 || seen_.find(name) != nullptr;
}

}  // namespace tailorfs
