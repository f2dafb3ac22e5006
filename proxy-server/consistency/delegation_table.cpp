#include "proxy-server/consistency/delegation_table.h"

namespace tailorfs {

bool DelegationTable::Entry::note_state(const Attributes* attributes) {
  uint64_t state = 1;
  if (attributes != nullptr) {
    is_folder_ = attributes->type == FileType::directory;
    state = static_cast<uint64_t>(attributes->version) + attributes->ctime.time_since_epoch().count();
  }
  const uint64_t earlier = std::exchange(state_, state);
  return earlier != 0 && earlier != state;
}

void DelegationTable::Entry::end_writing() {
  ByWriter::unlink();
  writer_ = Holder::none;
  writer_delays = writer_holds = false;
}

void DelegationTable::Entry::drop_writer() {
  std::erase(readers, writer_);
  end_writing();
}

void DelegationTable::set_writer(Entry& entry, Holder writer) {
  ByWriter& place = entry;
  place.unlink();
  written_[writer].push_back(place);
  entry.writer_ = writer;
}

DelegationTable::Entry* DelegationTable::written_by(Holder writer) {
  const auto found = written_.find(writer);
  if (found == written_.end() || found->second.alone()) return nullptr;
  return static_cast<Entry*>(static_cast<ByWriter*>(found->second.first()));
}

DelegationTable::Entry* DelegationTable::find(const Handle& file) {
  const auto found = entries_.find(file);
  return found == entries_.end() ? nullptr : &found->second;
}

DelegationTable::Entry& DelegationTable::use(const Handle& file, Instant now) {
  auto& [key, entry] = *entries_.try_emplace(file).first;
  entry.file_ = &key;
  entry.used_ = now;
  ByUse& place = entry;
  place.unlink();
  order_.push_back(place);
  return entry;
}

std::vector<Handle> DelegationTable::walk(Cursor& cursor, size_t count) const {
  if (cursor.buckets != entries_.bucket_count()) cursor = {0, entries_.bucket_count()};
  std::vector<Handle> files;
  for (; cursor.bucket < cursor.buckets && files.size() < count; ++cursor.bucket) {
    for (auto entry = entries_.begin(cursor.bucket); entry != entries_.end(cursor.bucket); ++entry) {
      files.push_back(entry->first);
    }
  }
  return files;
}

}  // namespace tailorfs
