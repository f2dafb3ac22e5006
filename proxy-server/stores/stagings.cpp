#include "proxy-server/stores/stagings.h"

#include <cerrno>

#include "common/base/hash.h"
#include "common/base/log.h"

namespace tailorfs {
namespace {

using link::kStoreBlock;

const std::string kStagingFolder = "staging";
constexpr size_t kMostStagings = 256;
constexpr Duration kStagingLifetime = 10min;

// Of the block with which `data` starts.
uint64_t checksum_of_block(std::string_view data) {
  return hash64(link::without_final_zeros(data.substr(0, kStoreBlock)));
}

}  // namespace

Staging::~Staging() {
  if (!is_kept) std::ignore = disk_.remove(name_);
}

Task<Result<Bytes>> Staging::read(ByteRange range) {
  const uint64_t first = range.begin / kStoreBlock * kStoreBlock;
  Bytes data = Bytes::zeros((range.end - first + kStoreBlock - 1) / kStoreBlock * kStoreBlock);
  std::vector<uint64_t> expected;
  for (uint64_t at = first; at < range.end; at += kStoreBlock) {
    const auto found = checksums_.find(at);
    expected.push_back(found == checksums_.end() ? checksum_of_block("") : found->second);
  }
  const auto work = [&]() -> Result<Bytes> {
    if (const Result<size_t> got = file_->read(first, data.writable()); !got) return got.error();
    for (size_t i = 0; i < expected.size(); ++i) {
      if (checksum_of_block(data.view().substr(i * kStoreBlock)) != expected[i])
        return Error{EBADMSG, disk_.path_of(name_) + " is damaged"};
    }
    return data.slice(range.begin - first, range.size());
  };
  co_return co_await runtime_.offload(work);
}

Task<Result<void>> Staging::write(std::vector<link::ReplayArgs::Extent> extents) {
  std::vector<Checksum> made;
  const auto work = [&]() -> Result<void> {
    for (const auto& [offset, data] : extents) {
      if (Result<void> written = file_->write(offset, link::without_final_zeros(data.view())); !written) return written;
      for (size_t at = 0; at < data.size(); at += kStoreBlock)
        made.push_back({offset + at, checksum_of_block(data.view().substr(at))});
    }
    return {};
  };
  const Result<void> written = co_await runtime_.offload(work);
  for (const auto& [offset, value] : made) {
    checksums_[offset] = value;
    if (value == checksum_of_block("")) checksums_.erase(offset);
  }
  co_return written;
}

std::vector<Staging::Checksum> Staging::checksums() const {
  std::vector<Checksum> all;
  all.reserve(checksums_.size());
  for (const auto& [offset, value] : checksums_) all.push_back({offset, value});
  return all;
}

Task<Result<void>> Staging::confirm(std::vector<Checksum> checksums) {
  for (const auto& [offset, value] : checksums) {
    checksums_[offset] = value;
    const Result<Bytes> block = co_await read(ByteRange::at(offset, kStoreBlock));
    if (!block) co_return block.error();
  }
  co_return {};
}

Task<Result<void>> Staging::sync() {
  const auto work = [&] {
    const Result<void> synced = file_->sync();
    return synced ? disk_.sync_folder(kStagingFolder) : synced;
  };
  co_return co_await runtime_.offload(work);
}

void Stagings::sweep(const std::set<std::string>& kept) {
  const Result<std::vector<std::string>> names = disk_.list(kStagingFolder);
  if (!names) return;
  for (const std::string& name : *names) {
    const std::string path = fmt::format("{}/{}", kStagingFolder, name);
    if (!kept.contains(path)) std::ignore = disk_.remove(path);
  }
}

Result<Stagings::Pointer> Stagings::open(const std::string& name, Disk::Open how) {
  const Result<std::shared_ptr<File>> file = disk_.open_file(name, how);
  if (!file) return file.error();
  return std::make_shared<Staging>(runtime_, disk_, name, *file);
}

Task<Result<Stagings::Pointer>> Stagings::reopen(std::string name, std::vector<Staging::Checksum> checksums) {
  const Result<Pointer> staging = open(name, Disk::Open::existing);
  if (!staging) co_return staging;
  (*staging)->is_kept = true;
  if (const Result<void> sound = co_await (*staging)->confirm(std::move(checksums)); !sound) co_return sound.error();
  co_return staging;
}

Result<Stagings::Pointer> Stagings::make() {
  return open(fmt::format("{}/{:016x}", kStagingFolder, runtime_.random()), Disk::Open::or_create);
}

Stagings::Pointer Stagings::find(Key key) {
  const auto found = named_.find(key);
  if (found == named_.end()) return nullptr;
  found->second.used = runtime_.now();
  return found->second.staging;
}

void Stagings::put(Key key, Pointer staging) {
  if (named_.size() >= kMostStagings) {
    named_.erase(std::ranges::min_element(named_, {}, [](const auto& entry) { return entry.second.used; }));
  }
  named_[key] = {std::move(staging), runtime_.now()};
  if (expiring_.empty()) expiring_.spawn(expire());
}

Task<void> Stagings::expire() {
  while (!named_.empty()) {
    co_await runtime_.sleep(kStagingLifetime / 10);
    std::erase_if(named_, [this](const auto& entry) { return entry.second.used + kStagingLifetime < runtime_.now(); });
  }
}

}  // namespace tailorfs
