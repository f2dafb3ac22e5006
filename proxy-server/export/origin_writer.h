#pragma once

#include "rpc/fs/file_system.h"

namespace tailorfs {

// Writes, resizes, commits and stamps one file at the origin, for replays, stores and delayed names alike. Its user
// holds the file's lock.
//
// Each step is safe to repeat. A crash of the origin can lose the steps so far or leave one in doubt, so all of them
// stand in a loop:
//
//   while (writer.needs_try()) {
//     co_await writer.write(offset, data);
//     co_await writer.commit();
//   }
//
// Once a step has failed, the later ones of that try do nothing.
class OriginWriter {
 public:
  OriginWriter(FileSystem& origin, Caller caller, const Handle& file)
      : origin_(origin), caller_(std::move(caller)), file_(file) {}

  // Starts a try if this is the first, or if the origin has restarted in the last one.
  bool needs_try();
  bool ok() const { return status_ == Status::ok; }
  // Of the step that failed.
  Status status() const { return status_; }
  // Ends the try for a reason of the caller's.
  void fail(Status why);
  // The origin's, as all writes and commits of the try have given it. None if there were none.
  std::optional<Verifier> verifier() const { return verifier_; }

  // All of the data, also if the origin takes only a part at a time. It is stable after `commit`.
  Task<void> write(uint64_t offset, Bytes data);
  Task<void> resize(uint64_t size);
  Task<void> commit();
  // Only a file's owner may name a time, so `now` says who that is. If the origin refuses even the owner, the file
  // keeps the time that it has, and the step does not fail.
  Task<void> set_mtime(Attributes now, WallTime mtime);

 private:
  void note_answer(Status status, Verifier verifier);

  FileSystem& origin_;
  const Caller caller_;
  const Handle file_;
  Status status_ = Status::interrupted;
  std::optional<Verifier> verifier_;
};

}  // namespace tailorfs
