#include "proxy-server/origin/actor.h"

#include <fcntl.h>
#include <linux/capability.h>
#include <sys/fsuid.h>
#include <sys/syscall.h>

#include <vector>

namespace tailorfs {
namespace {

// The C library's setgroups would change every thread.
bool set_thread_groups(std::span<const gid_t> groups) {
  return syscall(SYS_setgroups, groups.size(), groups.data()) == 0;
}

// These report no errors, but give the earlier value, so a second call shows whether the first took effect.
bool set_thread_ids(uid_t uid, gid_t gid) {
  setfsgid(gid);
  setfsuid(uid);
  return static_cast<gid_t>(setfsgid(gid)) == gid && static_cast<uid_t>(setfsuid(uid)) == uid;
}

// The one power over files that setfsuid leaves: to pass quotas and use reserved blocks.
void allow_passing_quotas(bool allow) {
  __user_cap_header_struct header{.version = _LINUX_CAPABILITY_VERSION_3};
  std::array<__user_cap_data_struct, _LINUX_CAPABILITY_U32S_3> sets{};
  if (syscall(SYS_capget, &header, sets.data()) != 0) return;
  constexpr uint32_t kBit = CAP_TO_MASK(CAP_SYS_RESOURCE);
  sets[0].effective = (sets[0].effective & ~kBit) | (allow ? sets[0].permitted & kBit : 0);
  syscall(SYS_capset, &header, sets.data());
}

// The identity that a thread has when it acts for nobody.
struct OwnIdentity {
  OwnIdentity() : groups(std::max(getgroups(0, nullptr), 0)) {
    groups.resize(std::max(getgroups(static_cast<int>(groups.size()), groups.data()), 0));
    // Root in a user namespace may have no other identity to take.
    can_switch =
        credential.uid == 0 && set_thread_groups(groups) && set_thread_ids(Credential::kNobody, Credential::kNobody);
    set_thread_ids(credential.uid, credential.gid);
  }

  Credential credential = own_credential();
  std::vector<gid_t> groups;
  bool can_switch = false;
  // Kernels before 5.8 lack it, and some containers forbid it.
  bool has_faccessat2 = syscall(SYS_faccessat2, AT_FDCWD, "/", F_OK, AT_EACCESS) == 0;
};

const OwnIdentity& server() {
  thread_local const OwnIdentity own;
  return own;
}

bool mode_allows(const Attributes& file, const Credential& who, int rights) {
  uint32_t bits = file.mode;
  if (who.uid == 0) {
    bits = R_OK | W_OK | (file.type == FileType::directory || (file.mode & 0111) != 0 ? X_OK : 0);
  } else if (who.uid == file.uid) {
    bits >>= 6;
  } else if (who.in_group(file.gid)) {
    bits >>= 3;
  }
  return (rights & ~bits) == 0;
}

}  // namespace

Actor::Actor(const Credential& caller) : credential_(server().can_switch ? caller : server().credential) {
  switched_ = credential_.uid != server().credential.uid || credential_.gid != server().credential.gid;
  if (switched_) accepted_ = step_in();
}

Actor::~Actor() {
  if (switched_) step_out();
}

bool Actor::step_in() const {
  allow_passing_quotas(credential_.uid == 0);
  return set_thread_groups(credential_.groups()) && set_thread_ids(credential_.uid, credential_.gid);
}

void Actor::step_out() {
  const OwnIdentity& own = server();
  check(set_thread_ids(own.credential.uid, own.credential.gid) && set_thread_groups(own.groups),
        "a thread gets its own identity back");
  allow_passing_quotas(true);
}

bool Actor::may(const LocalFile& file, int rights) const {
  if (!server().has_faccessat2) return mode_allows(file.attributes, credential_, rights);
  return syscall(SYS_faccessat2, file.fd.get(), "", rights, AT_EACCESS | AT_EMPTY_PATH) == 0;
}

}  // namespace tailorfs
