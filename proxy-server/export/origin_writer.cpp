#include "proxy-server/export/origin_writer.h"

namespace tailorfs {

bool OriginWriter::needs_try() {
  if (status_ != Status::interrupted) return false;
  status_ = Status::ok;
  verifier_.reset();
  return true;
}

void OriginWriter::fail(Status why) {
  if (ok()) status_ = why;
}

// A new verifier means that the origin may have lost the earlier writes.
void OriginWriter::note_answer(Status status, Verifier verifier) {
  status_ = status;
  if (ok() && std::exchange(verifier_, verifier).value_or(verifier) != verifier) status_ = Status::interrupted;
}

Task<void> OriginWriter::write(uint64_t offset, Bytes data) {
  for (size_t done = 0; ok() && done < data.size();) {
    const WriteArgs rest{file_, offset + done, Stability::unstable, data.slice(done)};
    const WriteReply written = co_await origin_.call(caller_, rest);
    note_answer(written.status, written.verifier);
    done += written.count;
  }
}

Task<void> OriginWriter::resize(uint64_t size) {
  if (!ok()) co_return;
  const SetattrArgs args{file_, {.size = size}};
  const SetattrReply resized = co_await origin_.call(caller_, args);
  status_ = resized.status;
}

Task<void> OriginWriter::commit() {
  if (!ok()) co_return;
  const CommitArgs args{file_};
  const CommitReply committed = co_await origin_.call(caller_, args);
  note_answer(committed.status, committed.verifier);
}

Task<void> OriginWriter::set_mtime(Attributes now, WallTime mtime) {
  if (!ok()) co_return;
  const SetattrArgs args{file_, {.mtime = {NewTime::How::given, mtime}}};
  auto reply = failure<SetattrReply>(Status::not_owner);
  if (caller_.credential.uid == 0) reply = co_await origin_.call(caller_, args);
  if (!reply.ok() && reply.status != Status::interrupted) {
    const Caller owner{{now.uid, now.gid}};
    reply = co_await origin_.call(owner, args);
  }
  if (reply.status == Status::interrupted) status_ = reply.status;
}

}  // namespace tailorfs
