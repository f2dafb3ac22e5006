#include "test/sim/world/memory_disk.h"

#include <algorithm>
#include <array>
#include <cerrno>
#include <set>

namespace tailorfs::sim {
namespace {

constexpr uint64_t kPageSize = 4096;
constexpr uint64_t kSectorSize = 512;
constexpr size_t kMaxKeySize = 511;
constexpr uint64_t kRowOverhead = 16;

using Page = std::array<char, kPageSize>;
constexpr Page kHole{};

Error no_space() { return system_error("cannot write to /disk", ENOSPC); }

std::string folder_of(const std::string& name) {
  const size_t slash = name.rfind('/');
  return slash == std::string::npos ? "" : name.substr(0, slash);
}

// Calls `visit(page number, offset in the page, size, offset in the range)` for each page of a range.
void for_each_page(uint64_t offset, uint64_t size, auto visit) {
  for (uint64_t done = 0; done < size;) {
    const uint64_t within = (offset + done) % kPageSize;
    const uint64_t part = std::min(size - done, kPageSize - within);
    visit((offset + done) / kPageSize, within, part, done);
    done += part;
  }
}

// The content of a sparse file. Copies share their pages until one is written.
struct Image {
  const Page& page(uint64_t number) const {
    const auto found = pages.find(number);
    return found == pages.end() ? kHole : *found->second;
  }

  Page& own_page(uint64_t number) {
    std::shared_ptr<Page>& slot = pages[number];
    if (slot.use_count() != 1) slot = std::make_shared<Page>(slot ? *slot : kHole);
    return *slot;
  }

  void resize(uint64_t new_size) {
    size = new_size;
    pages.erase(pages.lower_bound((size + kPageSize - 1) / kPageSize), pages.end());
    if (pages.contains(size / kPageSize))
      std::ranges::fill(std::span(own_page(size / kPageSize)).subspan(size % kPageSize), 0);
  }

  std::map<uint64_t, std::shared_ptr<Page>> pages;
  uint64_t size = 0;
};

}  // namespace

class MemoryDisk::MemoryFile final : public File {
 public:
  explicit MemoryFile(MemoryDisk& disk) : disk_(disk) {}

  Result<size_t> read(uint64_t offset, std::span<char> into) override {
    const size_t size = offset >= image_.size ? 0 : std::min<uint64_t>(into.size(), image_.size - offset);
    for_each_page(offset, size, [&](uint64_t number, uint64_t within, uint64_t part, uint64_t done) {
      std::copy_n(image_.page(number).data() + within, part, into.data() + done);
    });
    return size;
  }

  bool read_from_memory(uint64_t offset, std::span<char> into) override {
    return !disk_.runtime_.one_in(4) && *read(offset, into) == into.size();
  }

  Result<void> write(uint64_t offset, std::string_view data) override {
    if (std::exchange(disk_.throws_at_next_write_, false)) throw std::logic_error("a planted exception");
    bool failed = false;
    for_each_page(offset, data.size(), [&](uint64_t number, uint64_t within, uint64_t part, uint64_t done) {
      failed = failed || (!image_.pages.contains(number) && reserved_.erase(number) == 0 && disk_.is_full());
      if (failed) return;
      dropped_.erase(number);
      data.copy(image_.own_page(number).data() + within, part, done);
      image_.size = std::max(image_.size, offset + done + part);
    });
    if (failed) return no_space();
    return {};
  }

  Result<void> reserve(uint64_t offset, uint64_t size) override {
    if (!disk_.can_reserve_) return {};
    std::vector<uint64_t> fresh;
    for_each_page(offset, size, [&](uint64_t number, uint64_t, uint64_t, uint64_t) {
      if (!image_.pages.contains(number) && !reserved_.contains(number)) fresh.push_back(number);
    });
    if (!fresh.empty() && disk_.is_full()) return no_space();
    reserved_.insert(fresh.begin(), fresh.end());
    return {};
  }

  Result<void> discard(uint64_t offset, uint64_t size) override {
    const uint64_t end = (image_.size + kPageSize - 1) / kPageSize * kPageSize;
    if (offset >= end) return {};
    for_each_page(offset, std::min(size, end - offset), [&](uint64_t number, uint64_t within, uint64_t part, uint64_t) {
      if (part == kPageSize) image_.pages.erase(number);
      if (image_.pages.contains(number)) std::fill_n(image_.own_page(number).data() + within, part, 0);
    });
    return {};
  }

  Result<void> truncate(uint64_t size) override {
    image_.resize(size);
    reserved_.clear();
    return {};
  }

  Result<uint64_t> size() override { return image_.size; }

  Result<void> sync() override {
    if (std::exchange(disk_.fails_next_file_sync_, false)) {
      for (const auto& [number, page] : image_.pages) {
        if (page.get() != &durable_.page(number)) dropped_.insert(number);
      }
      return system_error("cannot sync a file in /disk", EIO);
    }
    if (disk_.skips_file_syncs_) return {};
    const Image before = std::exchange(durable_, image_);
    for (const uint64_t number : dropped_) {
      if (durable_.pages.contains(number)) durable_.own_page(number) = before.page(number);
    }
    return {};
  }

  void lose_power() {
    VirtualRuntime& runtime = disk_.runtime_;
    if (!std::exchange(dropped_, {}).empty() || runtime.one_in(2)) {
      image_ = durable_;
      return;
    }
    std::set<uint64_t> numbers;
    for (const Image* image : {&image_, &durable_}) {
      for (const auto& [number, page] : image->pages) numbers.insert(number);
    }
    for (const uint64_t number : numbers) {
      const Page& old = durable_.page(number);
      if (&old == &image_.page(number) || !runtime.one_in(4)) continue;
      for (uint64_t at = 0; at < kPageSize; at += kSectorSize) {
        if (runtime.one_in(2)) std::copy_n(old.data() + at, kSectorSize, image_.own_page(number).data() + at);
      }
    }
    image_.resize(runtime.one_in(4) ? durable_.size : image_.size);
    durable_ = image_;
  }

  void corrupt() {
    for (const auto& [number, page] : image_.pages) image_.own_page(number)[0] ^= 1;
  }

  uint64_t used_bytes() const { return (image_.pages.size() + reserved_.size()) * kPageSize; }

 private:
  MemoryDisk& disk_;
  Image image_;
  Image durable_;
  std::set<uint64_t> reserved_;  // Pages that have room, and are not written yet.
  std::set<uint64_t> dropped_;   // The pages of a failed sync.
};

struct MemoryDisk::Rows {
  struct Content {
    std::map<std::string, std::string, std::less<>> map;
    uint64_t bytes = 0;
  };

  void show_applied() {
    for (Table::Batch& batch : std::exchange(applied, {})) {
      for (auto& [key, value] : batch) {
        if (const auto old = visible.map.extract(key)) visible.bytes -= key.size() + old.mapped().size() + kRowOverhead;
        if (!value) continue;
        visible.bytes += key.size() + value->size() + kRowOverhead;
        visible.map.emplace(key, std::move(*value));
      }
    }
    most_bytes = std::max(most_bytes, visible.bytes);
  }

  Content visible;
  std::vector<Table::Batch> applied;  // Durable, and not yet visible.
  std::optional<Content> before_skipped_syncs;
  uint64_t most_bytes = 0;
};

class MemoryDisk::MemoryTable final : public Table {
 public:
  MemoryTable(MemoryDisk& disk, std::shared_ptr<Rows> rows) : disk_(disk), rows_(std::move(rows)) { refresh(); }

  std::optional<std::string_view> get(std::string_view key) override {
    const auto found = rows_->visible.map.find(key);
    if (found == rows_->visible.map.end()) return std::nullopt;
    return found->second;
  }

  void scan(std::string_view from, const Visitor& visit) override {
    auto row = rows_->visible.map.lower_bound(from);
    while (row != rows_->visible.map.end() && visit(row->first, row->second)) ++row;
  }

  Result<void> apply(const Batch& batch) override {
    for (const auto& [key, value] : batch) check(!key.empty() && key.size() <= kMaxKeySize, "a key fits LMDB");
    if (disk_.is_full()) return no_space();
    if (disk_.skips_table_syncs_ && !rows_->before_skipped_syncs) rows_->before_skipped_syncs = rows_->visible;
    rows_->applied.push_back(batch);
    ++disk_.table_commits_;
    return {};
  }

  void refresh() override { rows_->show_applied(); }
  uint64_t live_bytes() override { return rows_->visible.bytes; }
  uint64_t file_bytes() override { return rows_->most_bytes; }

 private:
  MemoryDisk& disk_;
  std::shared_ptr<Rows> rows_;
};

Result<std::shared_ptr<File>> MemoryDisk::open_file(const std::string& name, Open how) {
  if (out_of_descriptors_) return system_error("cannot open " + path_of(name), EMFILE);
  if (!names_.contains(name)) {
    if (how == Open::existing) return system_error("cannot open " + path_of(name), ENOENT);
    if (is_full()) return no_space();
    names_[name] = std::make_shared<MemoryFile>(*this);
  }
  return std::shared_ptr<File>(names_[name]);
}

Result<std::unique_ptr<Table>> MemoryDisk::open_table(const std::string& name) {
  std::shared_ptr<Rows>& rows = tables_[name];
  if (!rows) rows = std::make_shared<Rows>();
  return std::unique_ptr<Table>(std::make_unique<MemoryTable>(*this, rows));
}

Result<void> MemoryDisk::remove(const std::string& name) {
  names_.erase(name);
  tables_.erase(name);
  return {};
}

Result<std::vector<std::string>> MemoryDisk::list(const std::string& folder) {
  if (out_of_descriptors_) return system_error("cannot list " + path_of(folder), EMFILE);
  const std::string prefix = folder.empty() ? "" : folder + "/";
  std::set<std::string> found;
  for (auto entry = names_.lower_bound(prefix); entry != names_.end() && entry->first.starts_with(prefix); ++entry) {
    const std::string rest = entry->first.substr(prefix.size());
    found.insert(rest.substr(0, rest.find('/')));
  }
  return std::vector<std::string>(found.begin(), found.end());
}

Result<void> MemoryDisk::sync_folder(const std::string& folder) {
  const auto inside = [&](const auto& entry) { return folder_of(entry.first) == folder; };
  std::erase_if(durable_names_, inside);
  std::ranges::copy_if(names_, std::inserter(durable_names_, durable_names_.end()), inside);
  return {};
}

void MemoryDisk::lose_power() {
  std::erase_if(durable_names_, [&](const auto& entry) { return !names_.contains(entry.first) && runtime_.one_in(2); });
  for (const auto& [name, file] : names_) {
    if (runtime_.one_in(2)) durable_names_[name] = file;
  }
  names_ = durable_names_;
  for (const auto& [name, file] : names_) file->lose_power();
  for (const auto& [name, rows] : tables_) {
    rows->show_applied();
    if (auto old = std::exchange(rows->before_skipped_syncs, {})) rows->visible = std::move(*old);
  }
}

void MemoryDisk::wipe() {
  names_.clear();
  durable_names_.clear();
  tables_.clear();
}

void MemoryDisk::corrupt_files() {
  for (const auto& [name, file] : names_) file->corrupt();
}

uint64_t MemoryDisk::used_bytes() const {
  uint64_t bytes = 0;
  for (const auto& [name, file] : names_) bytes += file->used_bytes();
  for (const auto& [name, rows] : tables_) bytes += rows->most_bytes;
  return bytes;
}

}  // namespace tailorfs::sim
