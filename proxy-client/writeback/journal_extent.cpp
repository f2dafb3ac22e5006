#include "proxy-client/writeback/journal_extent.h"

#include "common/base/hash.h"
#include "common/base/pack.h"

namespace tailorfs {
namespace {

constexpr const char* kExtentName = "journal-extent";

std::string extent_text(const JournalExtent::Marks& marks) {
  const std::string text = pack(marks.first, marks.synced);
  return text + pack(hash64(text));
}

}  // namespace

Result<std::optional<JournalExtent::Marks>> JournalExtent::read() {
  std::optional<Marks> none;
  const auto file = disk_.open_file(kExtentName, Disk::Open::existing);
  if (!file) return file.error().code == ENOENT ? Result(none) : file.error();
  std::string text(extent_text({}).size(), 0);
  if (const Result<size_t> size = (*file)->read(0, text); !size) return size.error();
  Unpacker in(text);
  const Marks marks{in.next<uint64_t>(), in.next<uint64_t>()};
  return text == extent_text(marks) ? std::optional(marks) : none;
}

bool JournalExtent::write(const Marks& marks) {
  if (file_ == nullptr) {
    const auto opened = disk_.open_file(kExtentName, Disk::Open::or_create);
    if (!opened) return false;
    file_ = *opened;
  }
  return static_cast<bool>(file_->write(0, extent_text(marks)));
}

Task<Result<void>> JournalExtent::write_durably(Runtime& runtime, Marks marks) {
  if (write(marks)) {
    const auto sync = [this, file = file_, with_name = !is_name_synced_] {
      const Result<void> synced = file->sync();
      return synced && with_name ? disk_.sync_folder("") : synced;
    };
    if (const Result<void> synced = co_await runtime.offload(sync); synced) {
      is_name_synced_ = true;
      co_return {};
    }
  }
  // A full disk may take no write until the journal has made room.
  file_.reset();
  is_name_synced_ = false;
  if (const Result<void> removed = disk_.remove(kExtentName); !removed) co_return removed;
  const auto sync_removal = [this] { return disk_.sync_folder(""); };
  co_return co_await runtime.offload(sync_removal);
}

}  // namespace tailorfs
