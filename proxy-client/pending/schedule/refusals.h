#pragma once

#include <string>

#include "common/async/runtime.h"
#include "rpc/fs/status.h"

namespace tailorfs {

// The kinds of unsent work.
enum class WorkKind : uint8_t {
  data,         // One file's delayed writes.
  name,         // One delayed change of names or attributes.
  replacement,  // A delayed rename over a file, when the origin refuses the content of the file that is moved.
  copy,         // A whole copy that has been closed.
};

// What becomes of work that the origin has refused.
struct Verdict {
  enum class Outcome : uint8_t {
    retry,
    conflict,
    conflict_or_retry,  // It is tried again only if the conflict cannot be saved.
  };

  Outcome outcome = Outcome::conflict;
  Duration pause{};    // Before the next try, be it of sending or of saving.
  std::string reason;  // For the conflict's note.
};

Verdict verdict_on(WorkKind kind, Status refusal);

}  // namespace tailorfs
