#include "proxy-server/consistency/flush_callbacks.h"

namespace tailorfs {

Task<link::FlushReply> FlushCallbacks::ask(Handle file, std::optional<ByteRange> wanted) {
  Questions& questions = questions_[file];
  ++questions.count;
  const std::shared_ptr<void> asking(nullptr, [this, &file](void* /*nothing*/) {
    if (--questions_.at(file).count == 0) questions_.erase(file);
  });
  const uint32_t times_forgotten = questions.times_forgotten;
  const Holder writer = table_.find(file)->writer();
  if (wanted) table_.find(file)->writer_delays = false;

  const link::FlushArgs flush{file, wanted};
  const auto answer = co_await leases_.call_back(writer, flush);
  if (!answer) leases_.revoke(writer, file);
  const link::FlushReply reply = answer.value_or(link::FlushReply());

  DelegationTable::Entry* entry = table_.find(file);
  if (entry == nullptr || entry->writer() != writer) co_return reply;
  if (wanted || !reply.attributes) {
    std::erase(entry->readers, writer);
    entry->writer_holds = false;
  }
  if (!reply.attributes) {
    entry->drop_writer();
    forget_answers(file);
    table_.erase_if_unused(*entry);
  } else if (wanted && reply.status == Status::ok && questions.times_forgotten == times_forgotten) {
    draining_[file] = reply;
  }
  co_return reply;
}

const link::FlushReply* FlushCallbacks::drained(const Handle& file, ByteRange range) const {
  const auto found = draining_.find(file);
  const auto overlaps = [&](const ByteRange& left) { return left.overlaps(range); };
  return found == draining_.end() || std::ranges::any_of(found->second.unflushed, overlaps) ? nullptr : &found->second;
}

void FlushCallbacks::forget_answers(const Handle& file) {
  draining_.erase(file);
  if (const auto found = questions_.find(file); found != questions_.end()) ++found->second.times_forgotten;
}

}  // namespace tailorfs
