#include "proxy-client/layers/program_call.h"

namespace tailorfs {
namespace {

// A call that only gives way to others for a moment suspends too, but neither for this long nor until the server
// speaks.
constexpr Duration kLongerThanATurn = 100ms;

}  // namespace

bool ProgramCall::has_waited_for_server() {
  if (!has_waited_ && remote_since_) {
    has_waited_ =
        parts_.link.bytes_received() != received_ || parts_.runtime.now() - *remote_since_ >= kLongerThanATurn;
  }
  return has_waited_;
}

WaitReason ProgramCall::find_reason(Instant now) {
  has_waited_for_server();
  const WaitCause cause = obstacle() == nullptr ? label_.cause : obstacle()->cause;
  if (cause == WaitCause::disk || cause == WaitCause::journal) {
    remote_since_.reset();
    return {cause};
  }
  if (!remote_since_) {
    remote_since_ = now;
    received_ = parts_.link.bytes_received();
  }
  if (!is_awaited_) return {cause};
  const std::optional<WaitReason> reason = parts_.link.reason_for(*this, *label_.file, now);
  // A full link is the usual cause of a full journal, and the journal is what a user can enlarge.
  if (!reason || (cause == WaitCause::journal_room && reason->cause == WaitCause::bandwidth)) return {cause};
  return *reason;
}

WaitingCall ProgramCall::describe() const {
  std::string path = parts_.path_of(*label_.file);
  if (!label_.name.empty()) path += (path == "/" ? "" : "/") + std::string(label_.name);
  return {.operation = std::string(label_.operation), .uid = label_.uid, .path = std::move(path)};
}

}  // namespace tailorfs
