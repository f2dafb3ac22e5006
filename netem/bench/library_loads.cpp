// The experiments of the cacheDAFS thesis, scaled down: the library beside libnfs straight to nfs-ganesha.
#include <random>

#include "common/base/bytes.h"
#include "netem/bench/contenders.h"
#include "netem/bench/scenarios.h"
#include "netem/bench/steps.h"
#include "test/lab/files.h"
#include "test/lab/library.h"
#include "test/lab/nfs_client.h"

namespace tailorfs::bench {
namespace {

constexpr size_t kSmallestMail = 512;
constexpr size_t kLargestMail = 32 * KiB;
constexpr size_t kLibraryCache = 32 * MiB;
constexpr int kLibraryRounds = 3;

// The calls that the workloads make, on one open file at a time.
class FileCalls {
 public:
  virtual ~FileCalls() = default;
  virtual Contender contender() = 0;
  virtual void open(const std::string& path, int flags) = 0;
  virtual size_t read(std::span<char> into, uint64_t offset) = 0;
  virtual void write(std::string_view data, uint64_t offset) = 0;
  virtual void close() = 0;
  virtual void unlink(const std::string& path) = 0;
  // Until the origin has committed everything.
  virtual void flush() {}
};

// With no delay there is no relay, since that would cost the rival a hop on every call.
std::optional<netem::LinkShape> relay_for(const Run& run) {
  return run.link.name == kLan.name ? std::nullopt : std::optional(run.link.shape);
}

class LibnfsCalls final : public FileCalls {
 public:
  LibnfsCalls(const Run& run, const std::string& origin) : plain_(origin, relay_for(run)), client_(plain_.endpoint()) {}

  Contender contender() override {
    Contender plain = plain_.contender();
    plain.calls = nullptr;  // They are counted for another connection.
    return plain;
  }
  void open(const std::string& path, int flags) override {
    lab::must_succeed((flags & O_CREAT) != 0 ? nfs_create(client_.context(), path.c_str(), flags, 0644, &file_)
                                             : nfs_open(client_.context(), path.c_str(), flags, &file_),
                      path);
  }
  size_t read(std::span<char> into, uint64_t offset) override {
    return lab::must_succeed(nfs_pread(client_.context(), file_, offset, into.size(), into.data()), "reading");
  }
  void write(std::string_view data, uint64_t offset) override {
    require_right(nfs_pwrite(client_.context(), file_, offset, data.size(), data.data()) == std::ssize(data),
                  "a write");
  }
  void close() override { lab::must_succeed(nfs_close(client_.context(), file_), "closing"); }
  void unlink(const std::string& path) override { client_.unlink(path); }

 private:
  PlainNfs plain_;
  lab::NfsClient client_;
  nfsfh* file_ = nullptr;
};

lab::SessionOptions library_session(const Run& run, const std::string& origin) {
  lab::SessionOptions options = exporting(run, origin);
  options.link = relay_for(run);
  return options;
}

class LibraryCalls final : public FileCalls {
 public:
  // `variant` follows our name in the tables.
  LibraryCalls(const Run& run, const std::string& origin, lab::Settings settings, std::string_view variant = "")
      : name_(fmt::format("{}{}", kOurs, variant)),
        session_(library_session(run, origin)),
        library_(session_.new_client(settings)) {}

  Contender contender() override {
    return {name_, "library", [this] { return library_.calls(); }, nullptr, {session_.server().pid()}};
  }
  void open(const std::string& path, int flags) override { fd_ = library_.open(path, flags); }
  size_t read(std::span<char> into, uint64_t offset) override {
    return lab::must_succeed(tailorfs_pread(library_, fd_, into.data(), into.size(), offset), "reading");
  }
  void write(std::string_view data, uint64_t offset) override {
    require_right(tailorfs_pwrite(library_, fd_, data.data(), data.size(), offset) == std::ssize(data), "a write");
  }
  void close() override { lab::must_succeed(tailorfs_close(library_, fd_), "closing"); }
  void unlink(const std::string& path) override { lab::must_succeed(tailorfs_unlink(library_, path.c_str()), path); }
  void flush() override { bench::flush(library_); }

 private:
  std::string name_;
  lab::Session session_;
  lab::Library library_;
  int fd_ = -1;
};

// PostMark's file set. Each file is a piece of one random text, so what is read can be checked.
class MailFolder {
 public:
  explicit MailFolder(FileCalls* calls = nullptr) : calls_(calls) {}

  // Without `calls`, straight into the folder `origin`.
  void create(const std::string& origin = "") {
    const Mail& mail = mails_.emplace_back(Mail{fmt::format("/{}", made_++), pick(text_.size() / 2), pick_size()});
    if (calls_ == nullptr) return lab::write_file(origin + mail.path, content_of(mail));
    calls_->open(mail.path, O_WRONLY | O_CREAT | O_EXCL);
    calls_->write(content_of(mail), 0);
    calls_->close();
  }

  void read(FileCalls& calls, size_t index) {
    const Mail& mail = mails_.at(index);
    calls.open(mail.path, O_RDONLY);
    const size_t count = calls.read(buffer_, 0);
    calls.close();
    require_right(std::string_view(buffer_.data(), count) == content_of(mail), "what was read");
  }

  // As in the thesis, an ordinary write at the end.
  void extend() {
    Mail& mail = mails_[pick_mail()];
    const size_t old_size = std::exchange(mail.size, std::min(mail.size + pick_size(), kLargestMail));
    calls_->open(mail.path, O_WRONLY);
    if (mail.size > old_size) calls_->write(content_of(mail).substr(old_size), old_size);
    calls_->close();
  }

  void remove() {
    std::swap(mails_[pick_mail()], mails_.back());
    calls_->unlink(mails_.back().path);
    mails_.pop_back();
  }

  size_t size() const { return mails_.size(); }
  size_t pick(size_t below) { return random_() % below; }
  size_t pick_mail() { return pick(mails_.size()); }

 private:
  struct Mail {
    std::string path;
    size_t start = 0;
    size_t size = 0;
  };

  size_t pick_size() { return kSmallestMail + pick(kLargestMail - kSmallestMail); }
  std::string_view content_of(const Mail& mail) const { return std::string_view(text_).substr(mail.start, mail.size); }

  FileCalls* calls_;
  std::mt19937_64 random_;
  std::string text_ = lab::random_bytes(8 * kLargestMail);
  std::string buffer_ = std::string(kLargestMail, 0);
  std::vector<Mail> mails_;
  size_t made_ = 0;
};

// Gives each one's median, in their order. A first round of each warms its caches, and does not count.
std::vector<Measurement> race_calls(Run& run, const std::vector<FileCalls*>& ways, const std::string& workload,
                                    const std::function<void(FileCalls&)>& work) {
  std::vector<std::function<Measurement()>> entrants;
  for (FileCalls* way : ways) {
    work(*way);
    entrants.emplace_back([&, way] { return measure(way->contender(), workload, [&] { work(*way); }); });
  }
  return run.race(kLibraryRounds, entrants);
}

}  // namespace

void postmark_mixes(Run& run) {
  constexpr size_t kFiles = 200;
  constexpr int kTransactions = 400;
  LibnfsCalls plain(run, lab::scratch_folder("origin"));
  LibraryCalls through(run, lab::scratch_folder("origin"), {});
  LibraryCalls delaying(run, lab::scratch_folder("origin"), {{"client.write_back", "data"}}, ", write-back");
  for (const size_t read_bias : {10, 5, 0}) {
    for (FileCalls* way : std::initializer_list<FileCalls*>{&plain, &through, &delaying}) {
      MailFolder folder(way);
      while (folder.size() < kFiles) folder.create();
      way->flush();
      settle_disk();
      const std::string workload =
          fmt::format("{} transactions on {} files, read bias {}", kTransactions, kFiles, read_bias);
      run.add(measure(way->contender(), workload, [&] {
        for (int i = 0; i < kTransactions; ++i) {
          folder.pick(10) < read_bias ? folder.read(*way, folder.pick_mail()) : folder.extend();
          folder.pick(2) == 0 ? folder.create() : folder.remove();
        }
      }));
      while (folder.size() > 0) folder.remove();
    }
  }
}

void postmark_reads(Run& run) {
  constexpr int kTransactions = 3000;
  constexpr std::array<size_t, 3> kFileSets = {700, 2800, 8400};  // The thesis's, in proportion to its cache.
  for (const size_t files : kFileSets) {
    const std::string origin = lab::scratch_folder("origin");
    MailFolder folder;
    while (folder.size() < files) folder.create(origin);
    settle_disk();
    lab::let_timestamps_age();
    LibnfsCalls plain(run, origin);
    LibraryCalls ours(run, origin, {{"client.cache_size", std::to_string(kLibraryCache)}});
    // More than fit would only push each other out.
    for (size_t i = 0; i < std::min(files, kFileSets[1]); ++i) folder.read(ours, i);
    const std::string workload = fmt::format("{} times open, read and close, among {} files", kTransactions, files);
    const auto medians = race_calls(run, {&plain, &ours}, workload, [&](FileCalls& way) {
      for (int i = 0; i < kTransactions; ++i) folder.read(way, folder.pick_mail());
    });
    if (files != kFileSets.front()) continue;
    run.at_least(10, "times faster than nfs-ganesha, when the files fit", medians[0].seconds / medians[1].seconds);
    run.at_most(0, "calls besides the heartbeat, when the files fit", static_cast<double>(medians[1].working_calls()));
  }
}

void random_reads(Run& run) {
  constexpr int kReads = 3000;
  constexpr size_t kRead = 16 * KiB;
  const std::string content = lab::random_bytes(9 * kLibraryCache);
  const std::string origin = lab::scratch_folder("origin");
  lab::write_file(origin + "/file", content);
  settle_disk();
  lab::let_timestamps_age();
  LibnfsCalls plain(run, origin);
  LibraryCalls cached(run, origin, {{"client.cache_size", std::to_string(kLibraryCache)}});
  LibraryCalls uncached(run, origin, {{"client.cache_size", "0"}}, ", no cache");

  std::mt19937_64 random;
  std::string buffer(kRead, 0);
  for (const size_t working_set : {kLibraryCache * 3 / 4, 3 * kLibraryCache, content.size()}) {
    const std::string workload = fmt::format("{} reads of 16 KiB within {} MiB", kReads, working_set / MiB);
    const auto medians = race_calls(run, {&plain, &cached, &uncached}, workload, [&](FileCalls& way) {
      way.open("/file", O_RDONLY);
      for (int i = 0; i < kReads; ++i) {
        const size_t offset = random() % (working_set / kRead) * kRead;
        require_right(way.read(buffer, offset) == kRead && content.compare(offset, kRead, buffer) == 0,
                      "what was read");
      }
      way.close();
    });
    if (working_set == content.size())
      run.at_most(1.2, "times the time without a cache, at nine times the cache",
                  medians[1].seconds / medians[2].seconds);
  }
}

}  // namespace tailorfs::bench
