#pragma once

#include <cstdint>
#include <string>

namespace tailorfs {

// The outcome of a file operation. The numbers are NFSv3's (RFC 1813, 2.6), up to our own. Both are stored, so none
// may change.
enum class Status : uint32_t {
  ok = 0,
  not_owner = 1,
  no_entry = 2,
  io = 5,
  no_device_or_address = 6,
  access = 13,
  exists = 17,
  cross_device = 18,
  no_device = 19,
  not_directory = 20,
  is_directory = 21,
  invalid = 22,
  file_too_big = 27,
  no_space = 28,
  read_only = 30,
  too_many_links = 31,
  name_too_long = 63,
  not_empty = 66,
  quota = 69,
  stale = 70,
  remote = 71,
  bad_handle = 10001,
  not_sync = 10002,  // The ctime is not the one in SETATTR's guard.
  bad_cookie = 10003,
  not_supported = 10004,
  too_small = 10005,
  server_fault = 10006,
  bad_type = 10007,
  jukebox = 10008,

  // Our own. These numbers are never sent: a codec sends the one that its procedure has for the outcome, or else `io`.
  interrupted = 20000,      // The origin went away during a change that is unsafe to repeat, which may have happened.
  timed_out = 20001,        // The proxy server has been out of reach for longer than the client's retry limit.
  overtaken = 20002,        // Another writer came first, so a delayed change or a STORE was not made.
  base_gone = 20003,        // The file no longer has the version from which a STORE takes the blocks that it lacks.
  staging_gone = 20004,     // The server no longer has the blocks that were staged for a STORE.
  version_changed = 20005,  // The file changed while a client was fetching all of it.
  copy_unreadable = 20006,  // A client cannot read a block of its own copy of a file.
};

constexpr bool is_own(Status status) { return status >= Status::interrupted && status <= Status::copy_unreadable; }

int to_errno(Status status);
// An errno value that NFSv3 lacks becomes `io`.
Status from_errno(int code);
std::string describe(Status status);

}  // namespace tailorfs
