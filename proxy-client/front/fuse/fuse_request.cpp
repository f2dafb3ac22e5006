#include "proxy-client/front/fuse/fuse_request.h"

#include <csignal>
#include <cstdlib>
#include <fstream>
#include <string>

namespace tailorfs {
namespace {

constexpr uint64_t bit(int signal) { return uint64_t{1} << (signal - 1); }

bool is_being_killed(pid_t thread) {
  // Not /proc/N/stat: reading that waits for an exec, which may be waiting for us.
  std::ifstream status("/proc/" + std::to_string(thread) + "/status");
  uint64_t pending = 0;
  uint64_t harmless = 0;
  for (std::string line; std::getline(status, line);) {
    const auto mask = [&line] { return std::strtoull(line.substr(line.find(':') + 1).c_str(), nullptr, 16); };
    if (line.starts_with("SigPnd:") || line.starts_with("ShdPnd:")) pending |= mask();
    if (line.starts_with("SigBlk:") || line.starts_with("SigIgn:") || line.starts_with("SigCgt:")) harmless |= mask();
  }
  // Most fatal signals show as SIGKILL, but only until the thread begins to exit and to close its files.
  constexpr uint64_t kFatal = bit(SIGKILL) | bit(SIGTERM) | bit(SIGINT) | bit(SIGHUP) | bit(SIGQUIT);
  return (pending & ~harmless & kFatal) != 0;
}

}  // namespace

FuseRequest::FuseRequest(fuse_req_t request, const Credential& credential, Instant arrived, bool changes)
    : request_(request),
      caller_{.credential = credential, .may_stay_unsynced = true},
      thread_(fuse_req_ctx(request)->pid),
      arrived_(arrived),
      changes_(changes) {}

bool FuseRequest::has_dying_waiter() const {
  return paged_out_ ? std::ranges::any_of(mappers_, is_being_killed) : is_being_killed(thread_);
}

void FuseRequest::abandon() {
  if (paged_out_) answer(fuse_reply_write, *paged_out_);
  finish(EINTR);
  abandoned_.notify_all();
}

Task<void> FuseRequest::until_abandoned() {
  while (!answered()) co_await abandoned_.wait();
}

Task<void> FuseRequest::until_interrupted() {
  const auto note = [](fuse_req_t /*raw*/, void* request) {
    static_cast<FuseRequest*>(request)->is_interrupted_ = true;
    static_cast<FuseRequest*>(request)->interrupted_.notify_all();
  };
  fuse_req_interrupt_func(request_, note, this);
  while (!is_interrupted_) co_await interrupted_.wait();
}

void FuseRequest::end_page_out(std::vector<pid_t> threads, size_t size) {
  mappers_ = std::move(threads);
  paged_out_ = size;
  end_change();
}

Credential FuseCredentials::of(fuse_req_t request) {
  const fuse_ctx& context = *fuse_req_ctx(request);
  Credential credential{.uid = context.uid, .gid = context.gid};
  // Root gains nothing by groups, and the kernel's own requests come from no thread.
  if (context.uid == 0 || context.pid == 0) return credential;

  const Credential* known = threads_.find(context.pid);
  if (known != nullptr && known->uid == context.uid && known->gid == context.gid) return *known;
  std::array<gid_t, Credential::kMaxGroups> groups{};
  const int count = fuse_req_getgroups(request, groups.size(), groups.data());
  for (const gid_t group : std::span(groups).first(std::clamp<int>(count, 0, groups.size()))) {
    credential.add_group(group);
  }
  return threads_.put(context.pid, credential);
}

}  // namespace tailorfs
