#include "sessions/control/cache_jobs.h"

#include <fmt/format.h>

#include <cerrno>

#include "common/base/pack.h"
#include "sessions/os/text.h"
#include "sessions/os/units.h"

namespace tailorfs {
namespace {

constexpr const char* kWarmJob = "warm";
constexpr const char* kInvalidateJob = "invalidate";
constexpr uint64_t kBarWidth = 20;
constexpr size_t kMostPathsOfUser = 50'000;
constexpr Duration kProgressStep = 50ms;

// The credential counts only on the control socket, whose callers hold the session's key or are root.
struct WarmInput {
  uint32_t uid = 0;
  uint32_t gid = 0;
  std::vector<uint32_t> groups;
  std::vector<std::string> paths;
  bool contents = true;

  static auto fields(auto& self) { return std::tie(self.uid, self.gid, self.groups, self.paths, self.contents); }
};

Error garbled() { return {EPROTO, "the running client is of another version; restart it"}; }

std::string describe_found(const WarmProgress& progress) {
  return fmt::format("{} and {}", counted(progress.files_found, "file"), counted(progress.directories, "folder"));
}

std::string describe_progress(const WarmProgress& progress, bool contents) {
  if (!contents) return "listed " + describe_found(progress);
  const uint64_t filled =
      std::min(kBarWidth, progress.bytes_done * kBarWidth / std::max<uint64_t>(progress.bytes_found, 1));
  return fmt::format("[{:<{}}] {} of {}, {} of {}", std::string(filled, '#'), kBarWidth,
                     format_size(progress.bytes_done), format_size(progress.bytes_found), progress.files_done,
                     counted(progress.files_found, "file"));
}

Task<void> narrate(Runtime& runtime, ProxyClient& proxy, const WarmProgress* progress, bool contents,
                   std::string* line) {
  while (true) {
    *line = describe_progress(*progress, contents) + (proxy.status().link.connected ? "" : "; waiting for the server");
    co_await runtime.sleep(kProgressStep);
  }
}

Task<Result<std::string>> warm(Runtime& runtime, ProxyClient& proxy, std::optional<Credential> user, std::string packed,
                               std::string* line) {
  std::optional<WarmInput> input = unpack<WarmInput>(packed);
  if (!input) co_return garbled();
  if (user && input->paths.size() > kMostPathsOfUser)
    co_return Error{EMSGSIZE, fmt::format("that is more than {} paths; split the list", kMostPathsOfUser)};
  WarmRequest request{.credential = {.uid = input->uid, .gid = input->gid},
                      .paths = std::move(input->paths),
                      .contents = input->contents};
  for (const uint32_t group : input->groups) request.credential.add_group(group);
  if (user) request.credential = *user;

  WarmProgress progress;
  Scope narration;
  narration.spawn(narrate(runtime, proxy, &progress, input->contents, line));
  const Result<void> warmed = co_await proxy.warm(std::move(request), &progress);
  if (!warmed) co_return warmed.error();
  if (!input->contents) co_return fmt::format("Cached the metadata of {}.", describe_found(progress));
  if (progress.bytes_done < progress.bytes_found) {
    co_return fmt::format("Cached {} of {}, in {}. The rest was changing, or could not be read or kept.",
                          format_size(progress.bytes_done), format_size(progress.bytes_found),
                          describe_found(progress));
  }
  co_return fmt::format("Cached {}, {} in all.", describe_found(progress), format_size(progress.bytes_done));
}

Task<Result<std::string>> invalidate(ProxyClient& proxy, std::string packed) {
  const auto paths = unpack<std::vector<std::string>>(packed);
  if (!paths) co_return garbled();
  for (const std::string& path : *paths) co_await proxy.invalidate(path);
  co_return std::string();
}

}  // namespace

void add_cache_jobs(ControlServer& control, Runtime& runtime, ProxyClient& proxy) {
  control.add_job(kWarmJob, [&runtime, &proxy](std::string input, std::string* progress) {
    return warm(runtime, proxy, std::nullopt, std::move(input), progress);
  });
  control.add_job(kInvalidateJob, [&proxy](std::string input, std::string* /*progress*/) {
    return invalidate(proxy, std::move(input));
  });
}

void add_warm_job(ControlRequests& requests, Runtime& runtime, ProxyClient& proxy, const Credential& user) {
  requests.add_job(kWarmJob, [&runtime, &proxy, user](std::string input, std::string* progress) {
    return warm(runtime, proxy, user, std::move(input), progress);
  });
}

Result<std::string> ask_to_warm(ControlConnection& client, const WarmRequest& request,
                                const std::function<void(std::string_view)>& show_progress) {
  const Credential& user = request.credential;
  const WarmInput input{
      user.uid, user.gid, {user.groups().begin(), user.groups().end()}, request.paths, request.contents};
  return client.run_job(kWarmJob, pack(input), show_progress);
}

Result<void> ask_to_invalidate(ControlConnection& client, const std::vector<std::string>& paths) {
  const Result<std::string> done = client.run_job(kInvalidateJob, pack(paths), [](std::string_view /*progress*/) {});
  if (!done) return done.error();
  return {};
}

}  // namespace tailorfs
