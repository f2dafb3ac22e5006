// Getting, reading and writing copies, and dropping those that are idle.
#include "proxy-client/whole_file/copies.h"

#include "common/base/fault_point.h"

namespace tailorfs {
namespace {

constexpr size_t kMostIdleCopies = 4096;
constexpr uint64_t kLargestCopy = uint64_t{1} << 44;
// An NFS reader that has not had the whole file counts as having it open for this long after each READ.
constexpr Duration kReaderPatience = 30s;
constexpr Duration kTendingPause = 1s;

}  // namespace

Copies::Copies(Parts parts, const ClientOptions& options)
    : parts_(parts),
      idle_bytes_(options.cache_size / 4),
      flush_after_(options.flush_after),
      seals_(parts.runtime, parts.disk, parts.store, [this] { return make_room(); }),
      transfers_(parts.runtime, parts.below, parts.cache.remote(), parts.link.upstream()),
      lost_writes_(parts.runtime, parts.disk),
      verifier_(Verifier{parts.runtime.random()}) {}

Copies::~Copies() { seals_.freeze(); }

Task<Result<void>> Copies::recover() {
  if (const Result<void> recovered = lost_writes_.recover(); !recovered) co_return recovered;
  const Result<std::vector<CopyPointer>> copies = co_await seals_.recover();
  if (!copies) co_return copies.error();
  for (const CopyPointer& copy : *copies) {
    dirty_[copy->id] = copy;
    if (!copy->sealed->is_partial || !current_.contains(copy->file)) current_[copy->file] = copy;
  }
  for (const CopyPointer& copy : *copies) scope_.spawn(settle_in_background(copy));
  scope_.spawn(tend_forever());
  co_return {};
}

CopyPointer Copies::current(const Handle& file) {
  const auto found = current_.find(file);
  if (found == current_.end()) return nullptr;
  if (found->second->is_dirty() || parts_.cache.model().holds_whole_files()) return found->second;
  current_.erase(found);
  return nullptr;
}

CopyPointer Copies::make_copy(const Handle& file, const Attributes& attributes) {
  auto copy = std::make_shared<Copy>();
  copy->id = parts_.runtime.random();
  copy->file = file;
  copy->known = attributes;
  copy->origin = Wcc::Before::of(attributes);
  return copy;
}

bool Copies::is_superseded(const Copy& copy) {
  const Node* node = parts_.metadata.find(copy.file);
  return node != nullptr && node->attributes.seen > copy.known.seen && node->attributes.version != copy.known.version;
}

Task<Copies::Got> Copies::get(Caller caller, Handle file, Purpose purpose) {
  const auto alone = co_await getting_.exclusive(file);
  // A new writer must not inherit, and so store unguarded, what may have lost to another client.
  co_await settle(current(file));
  fault_point("fetch-begun");
  FileReply now = co_await parts_.below.getattr(caller, file, Use::browse);
  if (!now.ok()) co_return Got{now.status};
  if (!now.attributes) co_return Got{Status::stale};
  if (now.attributes->type != FileType::regular) co_return Got{};
  const Attributes latest = *now.attributes;
  overlay(file, *now.attributes);

  CopyPointer copy = current(file);
  if (copy != nullptr && copy->unkept != Status::ok) co_return Got{copy->unkept};
  if (copy == nullptr) {
    copy = make_copy(file, latest);
    copy->writer = caller.credential;
    if (purpose != Purpose::overwrite || latest.size == 0) {
      const Status fetched = co_await transfers_.fetch(caller, copy.get(), &seals_.fetched());
      if (fetched != Status::ok) co_return Got{fetched};
      copy->origin = Wcc::Before::of(copy->known);
      copy->base = copy->content;
    }
    if (purpose != Purpose::read || !is_superseded(*copy)) current_[file] = copy;
    trim();
  }
  fault_point("fetch-done");
  note_use(*copy);
  co_return Got{Status::ok, copy};
}

void Copies::note_use(Copy& copy) {
  copy.used = parts_.runtime.now();
  if (std::exchange(last_use_, copy.used) + kReaderPatience < copy.used) has_work_.notify_all();
}

void Copies::overlay(const Handle& file, Attributes& attributes) {
  const CopyPointer copy = current(file);
  if (copy == nullptr) return;
  if (copy->learn(attributes)) {
    attributes = copy->attributes();
  } else {
    current_.erase(file);
  }
}

void Copies::follow_append(const Handle& file, const Wcc& change, std::string_view data) {
  const CopyPointer copy = current(file);
  if (copy == nullptr || copy->local || copy->opens == 0 || !change.before || !change.after) return;
  if (change.before->version != copy->known.version || change.after->size != copy->content.size + data.size()) return;
  Content longer = copy->content;
  if (!longer.write(seals_.fetched(), longer.size, data)) return;
  longer.mtime = change.after->mtime;
  copy->base = copy->content = std::move(longer);
  copy->known = *change.after;
  copy->origin = Wcc::Before::of(copy->known);
}

void Copies::discard(const Handle& file) {
  for (const auto& [id, copy] : std::map(dirty_)) {
    if (copy->file == file) give_up(copy, Status::stale);
  }
  const CopyPointer copy = current(file);
  if (copy != nullptr && copy->opens == 0) give_up(copy, Status::stale);
}

void Copies::forget_clean() {
  std::erase_if(current_, [](const auto& entry) { return !entry.second->is_dirty() && entry.second->opens == 0; });
}

Task<ReadReply> Copies::read(CopyPointer copy, uint64_t offset, uint32_t count) {
  fault_point("copy-reading");
  const ByteRange range = ByteRange::at(offset, std::min(count, kMaxTransfer));
  for (bool has_fetched = false;; has_fetched = true) {
    const Attributes attributes = copy->attributes();
    const Result<Bytes> data = co_await copy->content.read(parts_.runtime, range);
    fault_point("copy-read");
    if (data) co_return ReadReply{{{}, attributes}, *data, range.end >= attributes.size};
    trouble_.report(data.error().message);
    if (has_fetched) co_return failure<ReadReply>(Status::io);
    co_await fetch_again(copy, range);
  }
}

// Mends the damaged blocks of a copy, where the server still has the same data.
Task<void> Copies::fetch_again(CopyPointer copy, ByteRange range) {
  const Caller caller{copy->writer};
  for (uint64_t at = range.begin - range.begin % link::kStoreBlock; at < range.end; at += link::kStoreBlock) {
    const auto found = copy->content.blocks.find(at);
    if (found == copy->content.blocks.end()) continue;
    const std::shared_ptr<Slot> slot = found->second;
    const ReadArgs args{copy->file, at, link::kStoreBlock};
    const ReadReply block = co_await parts_.below.call(caller, args);
    slot->mend(block.data.view());
  }
}

Status Copies::write(const CopyPointer& copy, const Credential& writer, uint64_t offset, std::string_view data) {
  if (copy->failure != Status::ok || data.empty()) return copy->failure;
  if (offset == link::kEndOfFile) offset = copy->content.size;
  if (offset > kLargestCopy - data.size()) return Status::file_too_big;
  fault_point("copy-writing");
  const Status status = change(copy, writer, [&] { return copy->content.write(seals_.written(), offset, data); });
  fault_point("copy-written");
  if (status == Status::io) scope_.spawn(fetch_again(copy, ByteRange::at(offset, data.size())));
  return status;
}

Status Copies::resize(const CopyPointer& copy, const Credential& writer, uint64_t size) {
  if (copy->failure != Status::ok) return copy->failure;
  if (size > kLargestCopy) return Status::file_too_big;
  const Status status = change(copy, writer, [&] { return copy->content.resize(seals_.written(), size); });
  if (status == Status::ok && size == 0) lost_writes_.forget(copy->file);
  if (status == Status::io) scope_.spawn(fetch_again(copy, ByteRange::at(size, 1)));
  return status;
}

// Even a change that fails may be made in part. If it is the first since a close, it is taken back, since it would
// cause a store that undoes other writers' work.
Status Copies::change(const CopyPointer& copy, const Credential& writer, const std::function<Result<void>()>& edit) {
  if (copy->pause != Status::ok) return copy->pause;
  std::optional<Content> before;
  if (!copy->has_unclosed_changes()) before = copy->content;
  const Result<void> outcome = edit();
  if (!outcome) trouble_.report("cannot write to a local copy: " + outcome.error().message);
  const Status status = outcome ? Status::ok : from_errno(outcome.error().code);
  if (!outcome && before) {
    copy->content = std::move(*before);
    return status;
  }
  const WallTime now = parts_.runtime.wall_time();
  if (!copy->local) {
    copy->local = {.ctime = copy->known.ctime, .version = Version{parts_.runtime.random()}};
    copy->path = parts_.metadata.path_of(copy->file).substr(0, kMaxPathLength);
    copy->dirty_since = parts_.runtime.now();
    dirty_[copy->id] = copy;
  }
  copy->content.mtime = now;
  copy->local = {copy->content.size, now, std::max(now, copy->local->ctime + 1ns),
                 Version{static_cast<uint64_t>(copy->local->version) + 1}};
  copy->writer = writer;
  ++copy->changes;
  note_use(*copy);
  return status;
}

void Copies::follow(const CopyPointer& copy, const NewAttributes& changes, Attributes after) {
  std::tie(copy->known.mode, copy->known.uid, copy->known.gid) = std::tie(after.mode, after.uid, after.gid);
  if (changes.mtime.how == NewTime::How::keep || !copy->is_dirty()) return;
  const WallTime mtime = changes.mtime.how == NewTime::How::given ? changes.mtime.time : parts_.runtime.wall_time();
  const bool was_closed = !copy->has_unclosed_changes();
  copy->content.mtime = copy->local->mtime = mtime;
  ++copy->changes;
  if (was_closed) close(*copy);  // No writer may be left to do it.
}

Task<void> Copies::tend_forever() {
  while (true) {
    while (dirty_.empty() && last_use_ + kReaderPatience + 2 * kTendingPause < parts_.runtime.now())
      co_await has_work_.wait();
    co_await parts_.runtime.wait_for(has_work_, kTendingPause);
    for (const auto& [id, copy] : std::map(dirty_)) {
      // Its NFS client has gone without a COMMIT.
      const bool is_left = copy->has_unstable_writes && copy->used + flush_after_ < parts_.runtime.now();
      if (is_left && !lost_writes_.are_missing(copy->file)) close(*copy);
      if (copy->is_orphan() && !copy->is_settling && copy->retry_at <= parts_.runtime.now())
        scope_.spawn(settle_in_background(copy));
    }
    co_await hand_over_stored();
    trim();
  }
}

Task<void> Copies::save() {
  co_await hand_over_stored();
  const std::map<uint64_t, CopyPointer> copies = dirty_;
  for (const auto& [id, copy] : copies) co_await seal_unfinished(copy);
}

Task<void> Copies::hand_over_stored() {
  std::vector<CopyPointer> stored;
  for (const auto& [file, copy] : current_) {
    if (!copy->is_in_block_cache && !copy->local && copy->opens == 0) stored.push_back(copy);
  }
  for (const CopyPointer& copy : stored) co_await hand_to_block_cache(copy);
}

Task<void> Copies::hand_to_block_cache(CopyPointer copy) {
  copy->is_in_block_cache = true;
  const Version version = copy->known.version;
  const Content content = copy->content;
  if (content.size > parts_.blocks.capacity() || content.is_mostly_holes(content.size)) co_return;
  for (uint64_t at = 0; at < content.size; at += kBlockSize) {
    const Result<Bytes> block = co_await content.read(parts_.runtime, ByteRange::at(at, kBlockSize));
    if (!block || copy->local || copy->known.version != version || is_superseded(*copy)) co_return;
    if (!parts_.blocks.store(copy->file, version, at / kBlockSize, block->view())) co_return;
    co_await parts_.runtime.sleep(0s);
  }
}

// The least recently used come first.
std::vector<Handle> Copies::idle_files() const {
  std::vector<Handle> idle;
  for (const auto& [file, copy] : current_) {
    const bool is_being_read = copy->has_nfs_reader && copy->bytes_served < copy->content.size &&
                               parts_.runtime.now() < copy->used + kReaderPatience;
    if (copy.use_count() == 1 && !is_being_read) idle.push_back(file);
  }
  std::ranges::stable_sort(idle, {}, [this](const Handle& file) { return current_.at(file)->used; });
  return idle;
}

void Copies::trim() {
  const auto is_within = [this](double share) {
    return static_cast<double>(bytes()) <= share * static_cast<double>(idle_bytes_) &&
           static_cast<double>(current_.size()) <= share * kMostIdleCopies;
  };
  if (!is_within(1)) {
    for (const Handle& file : idle_files()) {
      if (!is_within(0.75)) current_.erase(file);
    }
  }
  parts_.blocks.trim();
}

// Idle copies go first, since the block cache mostly has their data too.
bool Copies::make_room() {
  const std::vector<Handle> idle = idle_files();
  for (const Handle& file : idle) current_.erase(file);
  return !idle.empty() || parts_.blocks.evict_some();
}

void Copies::report(ClientStatus& status) const {
  status.cache_bytes += bytes();
  for (const auto& [id, copy] : dirty_) {
    ++status.dirty_files;
    uint64_t changed = 0;
    for (const uint64_t offset : copy->content.changes_from(copy->base ? *copy->base : Content()))
      changed += std::min(link::kStoreBlock, copy->content.size - offset);
    status.dirty_bytes += std::max<uint64_t>(changed, 1);
    status.dirty_age = std::max(status.dirty_age, parts_.runtime.now() - copy->dirty_since);
  }
  if (status.flush_trouble.empty() && !dirty_.empty()) status.flush_trouble = trouble_.current();
}

}  // namespace tailorfs
