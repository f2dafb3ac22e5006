#include "proxy-client/pending/copies/copies.h"

#include "common/base/fault_point.h"

namespace tailorfs {
namespace {

constexpr uint64_t kLargestCopy = uint64_t{1} << 44;
constexpr Duration kTendingPause = 1s;

}  // namespace

Copies::Copies(Parts parts, const RoomMaker& make_room, uint64_t idle_bytes)
    : parts_(parts),
      manifests_(parts.runtime, parts.disk, parts.journal, make_room),
      table_(
          {parts.runtime, parts.metadata, parts.blocks, parts.cache}, [this] { return bytes(); }, idle_bytes),
      transfers_(parts.runtime, parts.below, parts.cache.remote(), parts.link.upstream()),
      unstable_(parts.runtime, parts.journal.notes()),
      flusher_({parts.runtime, parts.metadata, parts.scheduler, parts.conflicts, parts.errors, table_, manifests_,
                transfers_, unstable_}) {}

Task<Result<void>> Copies::recover() {
  const Result<std::vector<CopyPointer>> copies = co_await manifests_.recover();
  if (!copies) co_return copies.error();
  for (const CopyPointer& copy : *copies) {
    if (!copy->closed().front()->is_partial || table_.current(copy->file()) == nullptr) table_.set_current(copy);
    flusher_.enlist(copy);
  }
  scope_.spawn(tend_forever());
  co_return {};
}

Task<Copies::Got> Copies::get(Caller caller, Handle file, Purpose purpose) {
  const auto alone = co_await getting_.exclusive(file);
  // A new writer must not inherit, and so store unguarded, what may have lost to another client.
  co_await flusher_.settle(table_.current(file));
  fault_point("fetch-begun");
  FileReply now = co_await parts_.below.getattr(caller, file, Use::browse);
  if (!now.ok()) co_return Got{now.status};
  if (!now.attributes) co_return Got{Status::stale};
  if (now.attributes->type != FileType::regular) co_return Got{};
  Transfers::Fetched latest{file, *now.attributes};
  table_.overlay(file, *now.attributes);

  CopyPointer copy = table_.current(file);
  if (copy != nullptr && copy->unsaved() != Status::ok) co_return Got{copy->unsaved()};
  if (copy == nullptr) {
    const bool needs_content = purpose != Purpose::overwrite || latest.known.size == 0;
    if (needs_content) {
      const Status fetched = co_await transfers_.fetch(caller, &latest, &manifests_.fetched());
      if (fetched != Status::ok) co_return Got{fetched};
    }
    copy = table_.make(file, latest.known, needs_content ? std::optional(std::move(latest.content)) : std::nullopt,
                       caller.credential);
    if (purpose != Purpose::read || !table_.is_superseded(*copy)) table_.set_current(copy);
    table_.trim();
  }
  fault_point("fetch-done");
  table_.note_use(*copy);
  co_return Got{Status::ok, copy};
}

Task<ReadReply> Copies::read(CopyPointer copy, uint64_t offset, uint32_t count) {
  fault_point("copy-reading");
  const ByteRange range = ByteRange::at(offset, std::min(count, kMaxTransfer));
  for (bool has_fetched = false;; has_fetched = true) {
    const Attributes attributes = copy->attributes();
    const Result<Bytes> data = co_await copy->content().read(parts_.runtime, range);
    fault_point("copy-read");
    if (data) co_return ReadReply{{{}, attributes}, *data, range.end >= attributes.size};
    trouble_.report(data.error().message);
    if (has_fetched) co_return failure<ReadReply>(Status::io);
    co_await fetch_again(copy, range);
  }
}

// Mends the damaged blocks of a copy, where the server still has the same data.
Task<void> Copies::fetch_again(CopyPointer copy, ByteRange range) {
  const Caller caller{copy->writer()};
  for (uint64_t at = range.begin - range.begin % link::kStoreBlock; at < range.end; at += link::kStoreBlock) {
    const auto found = copy->content().blocks.find(at);
    if (found == copy->content().blocks.end()) continue;
    const std::shared_ptr<Slot> slot = found->second;
    const ReadArgs args{copy->file(), at, link::kStoreBlock};
    const ReadReply block = co_await parts_.below.call(caller, args);
    slot->mend(block.data.view());
  }
}

Status Copies::write(const CopyPointer& copy, const Credential& writer, uint64_t offset, std::string_view data) {
  if (copy->refusal() != Status::ok || data.empty()) return copy->refusal();
  if (offset == link::kEndOfFile) offset = copy->content().size;
  if (offset > kLargestCopy - data.size()) return Status::file_too_big;
  fault_point("copy-writing");
  const Status status =
      change(copy, writer, [&](Content& content) { return content.write(manifests_.written(), offset, data); });
  fault_point("copy-written");
  if (status == Status::io) scope_.spawn(fetch_again(copy, ByteRange::at(offset, data.size())));
  return status;
}

Status Copies::resize(const CopyPointer& copy, const Credential& writer, uint64_t size) {
  if (copy->refusal() != Status::ok) return copy->refusal();
  if (size > kLargestCopy) return Status::file_too_big;
  const Status status =
      change(copy, writer, [&](Content& content) { return content.resize(manifests_.written(), size); });
  if (status == Status::ok && size == 0) unstable_.forget(copy->file());
  if (status == Status::io) scope_.spawn(fetch_again(copy, ByteRange::at(size, 1)));
  return status;
}

// Even a change that fails may be made in part. If it is the first since a close, it is taken back, since it would
// cause a store that undoes other writers' work.
Status Copies::change(const CopyPointer& copy, const Credential& writer,
                      const std::function<Result<void>(Content&)>& edit) {
  std::optional<Content> before;
  if (!copy->has_unclosed_changes()) before = copy->content();
  const Result<void> outcome = edit(copy->content_to_edit());
  outcome ? trouble_.clear("local copies take writes again")
          : trouble_.report("cannot write to a local copy: " + outcome.error().message);
  const Status status = outcome ? Status::ok : from_errno(outcome.error().code);
  if (!outcome && before) {
    copy->content_to_edit() = std::move(*before);
    return status;
  }
  const bool was_dirty = copy->is_dirty();
  copy->note_edit(writer, parts_.runtime);
  if (!was_dirty) {
    copy->set_path(parts_.metadata.path_of(copy->file()).substr(0, kMaxPathLength));
    flusher_.enlist(copy);
  }
  table_.note_use(*copy);
  return status;
}

void Copies::follow(const CopyPointer& copy, const NewAttributes& changes, const Attributes& after) {
  copy->follow_permissions(after);
  if (changes.mtime.how == NewTime::How::keep || !copy->is_dirty() || copy->refusal() != Status::ok) return;
  const bool was_closed = !copy->has_unclosed_changes();
  copy->note_mtime(changes.mtime.how == NewTime::How::given ? changes.mtime.time : parts_.runtime.wall_time());
  if (was_closed) flusher_.close(*copy);  // No writer may be left to do it.
}

void Copies::follow_append(const Handle& file, const Wcc& change, std::string_view data) {
  const CopyPointer copy = table_.current(file);
  if (copy == nullptr || !copy->is_unchanged() || copy->usage.opens == 0 || !change.before || !change.after) return;
  if (change.before->version != copy->known().version || change.after->size != copy->content().size + data.size())
    return;
  Content longer = copy->content();
  if (longer.write(manifests_.fetched(), longer.size, data)) copy->follow_append(std::move(longer), *change.after);
}

Task<void> Copies::tend_forever() {
  while (true) {
    co_await table_.wait_for_use();
    co_await parts_.runtime.sleep(kTendingPause);
    for (const auto& [id, copy] : table_.dirty()) {
      // Its NFS client has gone without a COMMIT.
      const bool is_left = copy->usage.last + parts_.scheduler.flush_after() < parts_.runtime.now();
      if (copy->has_unstable_writes() && is_left && !unstable_.are_missing(copy->file())) flusher_.close(*copy);
    }
    co_await table_.hand_over_stored();
    table_.trim();
  }
}

void Copies::report(ClientStatus& status) const {
  status.cache_bytes += bytes();
  flusher_.report(status);
  if (status.flush_trouble.empty() && !table_.dirty().empty()) status.flush_trouble = trouble_.current();
}

}  // namespace tailorfs
