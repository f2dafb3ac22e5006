#include "test/soak/ledger.h"

#include <fcntl.h>

#include <algorithm>
#include <filesystem>
#include <sstream>

#include "common/base/bytes.h"
#include "common/base/unique_fd.h"
#include "test/lab/files.h"

namespace tailorfs::soak {
namespace {

constexpr size_t kPageBytes = 4 * KiB;
constexpr size_t kLargestFile = 200 * KiB;
constexpr size_t kPlacesOfAKind = 8;
constexpr const char* kSharedLog = "/shared.appends";

std::string write_synced(const std::string& path, int flags, off_t offset, std::string_view data) {
  UniqueFd file(open(path.c_str(), O_WRONLY | O_CREAT | O_CLOEXEC | flags, 0644));
  const bool is_done = file && pwrite(file.get(), data.data(), data.size(), offset) == std::ssize(data) &&
                       fsync(file.get()) == 0 && close(file.release()) == 0;
  return is_done ? "" : system_error("writing " + path).message;
}

void must_go_well(const std::string& trouble) {
  if (!trouble.empty()) lab::fail(trouble);
}

}  // namespace

std::string Ledger::Place::content(uint64_t value) const {
  return lab::random_bytes(page ? kPageBytes : 1 + value % kLargestFile, value);
}

std::string Ledger::Place::write(const std::string& top, uint64_t value) const {
  if (page) return write_synced(top + path, 0, *page, content(value));
  const std::string fresh = top + path + ".new";
  if (std::string trouble = write_synced(fresh, O_TRUNC, 0, content(value)); !trouble.empty()) return trouble;
  return rename(fresh.c_str(), (top + path).c_str()) == 0 ? "" : system_error("renaming " + fresh).message;
}

std::string Ledger::Place::check(const std::string& top) const {
  const UniqueFd file(open((top + path).c_str(), O_RDONLY | O_CLOEXEC));
  if (!file) return system_error("opening " + path).message;
  std::string found(page ? kPageBytes : kLargestFile + 1, 0);
  size_t size = 0;
  for (ssize_t count = 1; count > 0 && size < found.size(); size += count) {
    count = pread(file.get(), &found[size], found.size() - size, page.value_or(0) + static_cast<off_t>(size));
    if (count < 0) return system_error("reading " + path).message;
  }
  found.resize(size);
  if (std::ranges::none_of(values, [&](uint64_t value) { return content(value) == found; })) {
    lab::fail(fmt::format("the {} bytes at {} of {}{} are not the last that were acknowledged", size, page.value_or(0),
                          top, path));
  }
  return "";
}

Ledger::Ledger(const std::string& origin, size_t client, size_t clients) : client_(client) {
  const std::string folder = fmt::format("/ledger{}", client);
  std::filesystem::create_directory(origin + folder);
  for (size_t i = 0; i < kPlacesOfAKind; ++i) {
    places_.push_back({"/shared.pages", static_cast<off_t>((i * clients + client) * kPageBytes)});
    places_.push_back({folder + "/pages", static_cast<off_t>(i * 5 * kPageBytes)});
    places_.push_back({fmt::format("{}/file{}", folder, i)});
  }
  for (Place& place : places_) must_go_well(place.write(origin, place.values.emplace_back(client)));
  lab::write_file(origin + kSharedLog, "");
}

void Ledger::change(Site& site, std::mt19937_64& random) {
  Place& place = places_[random() % places_.size()];
  const uint64_t value = place.values.emplace_back(random());
  if (!site.attempt([&](const std::string& top) { return place.write(top, value); })) return;
  place.values = {value};
  ++acknowledged_;
}

void Ledger::append(Site& site) {
  const std::string line = fmt::format("{} {}\n", client_, ++appends_);
  if (site.attempt([&](const std::string& top) { return write_synced(top + kSharedLog, O_APPEND, 0, line); })) {
    ++acknowledged_;
  } else {
    doubtful_appends_.insert(appends_);
  }
}

void Ledger::check_one(Site& site, std::mt19937_64& random) const {
  const Place& place = places_[random() % places_.size()];
  site.insist([&](const std::string& top) { return place.check(top); });
}

void Ledger::check_all(const std::string& origin) const {
  for (const Place& place : places_) must_go_well(place.check(origin));

  std::istringstream log(lab::read_file(origin + kSharedLog));
  std::multiset<uint64_t> found;
  for (uint64_t client = 0, number = 0; log >> client >> number;) {
    if (client == client_) found.insert(number);
  }
  if (!log.eof()) lab::fail("the shared log has a line that nobody wrote");
  for (uint64_t number = 1; number <= appends_; ++number) {
    const size_t count = found.count(number);
    if (count > 1 || (count == 0 && !doubtful_appends_.contains(number)))
      lab::fail(fmt::format("append {} of client {} is in the shared log {} times", number, client_, count));
  }
}

}  // namespace tailorfs::soak
