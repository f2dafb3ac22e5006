#pragma once

#include <vector>

#include "common/async/keyed_locks.h"
#include "proxy-server/export/fence.h"

namespace tailorfs {

// A lock for each file. One can be held without end, by a store that the origin lets neither finish nor go back, and
// that must hold up no other file.
class FileLocks {
 public:
  struct [[nodiscard]] Held {
    explicit operator bool() const { return status == Status::ok; }

    Status status = Status::ok;  // Or why the call must end without the locks.
    std::vector<KeyedLocks<Handle>::Guard> guards;
  };

  explicit FileLocks(Runtime& runtime) : runtime_(runtime) {}

  // Take no other lock while you hold any. A background call gets Status::jukebox for a file that does not come free.
  Task<Held> shared(Caller caller, Handle file);
  Task<Held> exclusive(Caller caller, std::vector<Handle> files);
  Task<Held> exclusive(Caller caller, Handle file) { return exclusive(caller, std::vector{file}); }

  // Whether no change holds the file for long. Ask it before you make work on many files wait for one.
  Task<bool> comes_free(Handle file);

 private:
  using Guard = KeyedLocks<Handle>::Guard;

  Task<std::vector<Guard>> take_all(std::vector<Handle> files);

  Runtime& runtime_;
  KeyedLocks<Handle> locks_;
};

}  // namespace tailorfs
