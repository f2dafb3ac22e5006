#include "proxy-client/pending/journal/journal_head.h"

#include <cerrno>

#include "common/base/hash.h"
#include "common/base/pack.h"

namespace tailorfs {
namespace {

constexpr size_t kSecondHeadAt = 512;

std::string head_text(const JournalHead::Content& content) {
  const std::string text = pack(content);
  return text + pack(hash64(text));
}

}  // namespace

Result<std::optional<JournalHead::Content>> JournalHead::read() {
  std::optional<Content> latest;
  const auto file = disk_.open_file(kName, Disk::Open::existing);
  if (!file) return file.error().code == ENOENT ? Result(latest) : file.error();
  file_ = *file;
  for (const size_t position : {size_t{0}, kSecondHeadAt}) {
    std::string text(head_text({}).size(), 0);
    if (const Result<size_t> size = file_->read(position, text); !size) return size.error();
    const auto content = Unpacker(text).next<Content>();
    if (text != head_text(content)) continue;
    if (!latest || std::tie(content.first, content.synced) > std::tie(latest->first, latest->synced)) latest = content;
  }
  return latest;
}

Result<void> JournalHead::write(const Content& content) {
  if (file_ == nullptr) {
    const auto made = disk_.open_file(kName, Disk::Open::or_create);
    if (!made) return made.error();
    file_ = *made;
  }
  const std::string text = head_text(content);
  return file_->write(0, text + std::string(kSecondHeadAt - text.size(), 0) + text);
}

Result<void> JournalHead::sync() {
  Result<void> synced = file_->sync();
  if (synced && !is_name_synced_) synced = disk_.sync_folder("");
  is_name_synced_ = is_name_synced_ || synced;
  return synced;
}

}  // namespace tailorfs
