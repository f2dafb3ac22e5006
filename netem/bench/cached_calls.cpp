// Calls that the cache answers, where the proxy client's own speed decides. The rival crosses no link.
#include "common/base/bytes.h"
#include "netem/bench/contenders.h"
#include "netem/bench/scenarios.h"
#include "netem/bench/workloads.h"
#include "test/lab/files.h"
#include "test/lab/nfs_steps.h"

namespace tailorfs::bench {
namespace {

constexpr int kRounds = 7;
constexpr size_t kFileSize = 64 * MiB;

// Both contenders, with one file in their caches.
class CachedFile {
 public:
  using Work = std::function<void(lab::NfsCaller&, const lab::FileHandle& file, uint16_t port)>;

  explicit CachedFile(Run& run)
      : run_(run), session_(exporting(run, origin_)), plain_(origin_, std::nullopt), client_(session_) {
    for (lab::NfsCaller* nfs : {&plain_.nfs(), &client_.nfs()}) {
      require_right(lab::open_and_read(*nfs, lab::find(*nfs, "file")) == lab::random_bytes(kFileSize), "what was read");
    }
    settle_disk();
  }

  // Gives nfs-ganesha's median, and then ours.
  std::pair<Measurement, Measurement> race(const std::string& workload, const Work& work) {
    const auto round = [&](auto& way) {
      const lab::FileHandle file = lab::find(way.nfs(), "file");
      const uint16_t port = way.endpoint().nfs_port;
      return measure(way.contender(), workload, [&] { work(way.nfs(), file, port); });
    };
    const auto medians = run_.race(kRounds, {[&] { return round(plain_); }, [&] { return round(client_); }});
    return {medians[0], medians[1]};
  }

 private:
  static std::string make_origin() {
    std::string origin = lab::scratch_folder("origin");
    lab::write_file(origin + "/file", lab::random_bytes(kFileSize));
    lab::let_timestamps_age();
    return origin;
  }

  Run& run_;
  std::string origin_ = make_origin();
  lab::Session session_;
  PlainNfs plain_;
  ThroughNfs client_;
};

}  // namespace

void cached_getattr(Run& run) {
  constexpr int kCalls = 20'000;
  constexpr int kDepth = 32;
  CachedFile cached(run);
  const auto singly = [](lab::NfsCaller& nfs, const lab::FileHandle& file, uint16_t /*port*/) {
    for (int i = 0; i < kCalls; ++i) require_right(nfs.getattr(file).attributes.size == kFileSize, "the size");
  };
  const auto pipelined = [](lab::NfsCaller& /*nfs*/, const lab::FileHandle& file, uint16_t port) {
    pipeline_getattrs(port, file, kFileSize, kCalls, kDepth);
  };
  const auto [their_single, our_single] = cached.race(fmt::format("{} GETATTRs, one at a time", kCalls), singly);
  run.at_least(1, "times nfs-ganesha's rate, one at a time", their_single.seconds / our_single.seconds);
  const auto [theirs, ours] = cached.race(fmt::format("{} GETATTRs, {} in flight", kCalls, kDepth), pipelined);
  run.at_least(2, "times nfs-ganesha's rate, pipelined", theirs.seconds / ours.seconds);
  run.memory_at_most(100);
}

void cached_read(Run& run) {
  constexpr size_t kCalls = 512;
  const auto read = [](lab::NfsCaller& nfs, const lab::FileHandle& file, uint16_t /*port*/) {
    for (size_t i = 0; i < kCalls; ++i) {
      require_right(nfs.read(file, i * MiB % kFileSize, MiB).data.size() == MiB, "the size of a READ");
    }
  };
  const auto [theirs, ours] = CachedFile(run).race(fmt::format("{} READs of 1 MiB", kCalls), read);
  run.at_least(1, "times nfs-ganesha's rate", theirs.seconds / ours.seconds);
  run.at_most(1, "times nfs-ganesha's CPU time a byte", ours.cpu_seconds / theirs.cpu_seconds);
  run.memory_at_most(100);
}

}  // namespace tailorfs::bench
