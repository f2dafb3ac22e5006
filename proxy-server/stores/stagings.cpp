#include "proxy-server/stores/stagings.h"

#include "common/log.h"

namespace tailorfs {
namespace {

const std::string kStagingFolder = "staging";
constexpr size_t kMostStagings = 256;
constexpr Duration kStagingLifetime = 10min;

}  // namespace

Staging::~Staging() {
  if (!is_kept) std::ignore = disk_.remove(name_);
}

Task<Result<Bytes>> Staging::read(ByteRange range) {
  Bytes data = Bytes::zeros(range.size());
  const auto work = [&] { return file_->read(range.begin, data.writable()); };
  const Result<size_t> got = co_await runtime_.offload(work);
  if (!got) co_return got.error();
  co_return data;
}

Task<Result<void>> Staging::write(std::vector<link::ReplayArgs::Extent> extents) {
  const auto work = [&]() -> Result<void> {
    for (const auto& [offset, data] : extents) {
      if (Result<void> written = file_->write(offset, link::without_final_zeros(data.view())); !written) return written;
    }
    return {};
  };
  co_return co_await runtime_.offload(work);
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

Result<Stagings::Pointer> Stagings::reopen(const std::string& name) { return open(name, Disk::Open::existing); }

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
