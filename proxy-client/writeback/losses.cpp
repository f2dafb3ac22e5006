#include "proxy-client/writeback/losses.h"

#include <charconv>

#include "common/base/log.h"

namespace tailorfs {
namespace {

constexpr Duration kMomentToStop = 250ms;
constexpr Duration kTimeToCommit = 2min;  // Linux commits within half a minute.

std::string fence_path(std::string_view name) { return fmt::format("{}/{}", Losses::kFolder, name); }
std::string fence_path(const Handle& file) { return fence_path(to_hex(file.view())); }

Handle handle_in_name(std::string_view hex) {
  std::string bytes;
  for (; hex.size() >= 2; hex.remove_prefix(2)) {
    unsigned char byte = 0;
    std::from_chars(hex.begin(), hex.begin() + 2, byte, 16);
    bytes += static_cast<char>(byte);
  }
  return Handle::copy_of(bytes);
}

std::vector<std::string> saved_fences(Disk& disk) {
  const Result<std::vector<std::string>> names = disk.list(std::string(Losses::kFolder));
  if (!names) log::error("{}; writers of files that had a conflict may not be stopped", names.error().message);
  return names ? *names : std::vector<std::string>();
}

}  // namespace

Losses::Losses(Runtime& runtime, Disk& disk) : runtime_(runtime), disk_(disk) {
  for (const std::string& name : saved_fences(disk)) {
    if (fences_.size() < link::kMaxDirtyFiles) {
      fences_.put(handle_in_name(name), {.refuses_next_commit = true});
    } else {
      std::ignore = disk.remove(fence_path(name));
    }
  }
}

void Losses::forget_all(Disk& disk) {
  for (const std::string& name : saved_fences(disk)) std::ignore = disk.remove(fence_path(name));
}

Task<Result<void>> Losses::add(Handle file, bool is_of_last_run) {
  fences_.put(file, {.refuses_next_commit = is_of_last_run});
  if (const auto made = disk_.open_file(fence_path(file), Disk::Open::or_create); !made) co_return made.error();
  const auto sync = [this] { return disk_.sync_folder(std::string(kFolder)); };
  co_return co_await runtime_.offload(sync);
}

// Removals are not synced: a fence that comes back costs one needless error.
void Losses::erase(const Handle& file) {
  fences_.erase(file);
  std::ignore = disk_.remove(fence_path(file));
}

void Losses::unsave_after(Duration delay, const Handle& file, Fence& fence) {
  fence.unsaving = runtime_.after(delay, [this, file, &fence] {
    std::ignore = disk_.remove(fence_path(file));
    fence.refuses_next_commit = false;
    fence.unsaving.reset();
  });
}

bool Losses::has(const Handle& file) {
  const Fence* fence = empty() ? nullptr : fences_.find(file);
  return fence != nullptr && (runtime_.now() <= fence->until || fence->refuses_next_commit);
}

bool Losses::refuses(const Handle& file, Instant began) {
  const Fence* fence = empty() ? nullptr : fences_.find(file);
  return fence != nullptr && began <= fence->until;
}

bool Losses::tell(const Handle& file, Instant began) {
  if (!refuses(file, began)) return false;
  Fence& fence = *fences_.find(file);
  if (fence.until == Instant::max()) {
    fence.until = runtime_.now() + kMomentToStop;
    unsave_after(kTimeToCommit, file, fence);
  }
  return true;
}

bool Losses::tell_commit(const Handle& file, Instant began) {
  const bool is_told = tell(file, began);
  Fence* fence = empty() ? nullptr : fences_.find(file);
  if (fence == nullptr) return false;
  if (fence->unsaving) unsave_after(kMomentToStop, file, *fence);
  return std::exchange(fence->refuses_next_commit, false) || is_told;
}

}  // namespace tailorfs
