// Calls that the cache answers, where the proxy client's own speed decides. The rival crosses no link.
#include "common/bytes.h"
#include "netem/bench/contenders.h"
#include "netem/bench/scenarios.h"
#include "netem/bench/workloads.h"
#include "netem/lab/files.h"
#include "netem/lab/nfs_steps.h"

namespace tailorfs::bench {
namespace {

constexpr int kRounds = 7;
constexpr size_t kFileSize = 64 * MiB;

using Work = std::function<void(lab::NfsCaller&, const lab::FileHandle& file)>;

// The two take turns, so that a change in the machine's load reaches both.
void race_ganesha(Run& run, const std::string& workload, const Work& work) {
  lab::Session session({.consistency = "polling", .link = run.link.shape});
  const std::string content = lab::random_bytes(kFileSize);
  lab::write_file(session.at_origin("file"), content);
  lab::let_timestamps_age();
  PlainNfs plain(session.at_origin(), std::nullopt);
  ThroughNfs client(session);
  for (lab::NfsCaller* nfs : {&plain.nfs(), &client.nfs()}) {
    require_right(lab::open_and_read(*nfs, lab::find(*nfs, "file")) == content, "what was read");
  }
  lab::output_of({"sync", "--file-system", session.at_origin()});

  const auto round = [&](const Contender& contender, lab::NfsCaller& nfs) {
    const lab::FileHandle file = lab::find(nfs, "file");
    return measure(contender, workload, [&] { work(nfs, file); });
  };
  std::vector<Measurement> theirs;
  std::vector<Measurement> ours;
  for (int i = 0; i < kRounds; ++i) {
    theirs.push_back(round(plain.contender(), plain.nfs()));
    ours.push_back(round(client.contender(), client.nfs()));
  }
  const double their_time = run.add(median(theirs)).seconds;
  const double our_time = run.add(median(ours)).seconds;
  run.at_least(1, "times nfs-ganesha's rate", their_time / our_time);
  run.memory_at_most(100);
}

}  // namespace

void cached_getattr(Run& run) {
  constexpr int kCalls = 10'000;
  race_ganesha(run, fmt::format("{} GETATTRs", kCalls), [](lab::NfsCaller& nfs, const lab::FileHandle& file) {
    for (int i = 0; i < kCalls; ++i) require_right(nfs.getattr(file).attributes.size == kFileSize, "the size");
  });
}

void cached_read(Run& run) {
  constexpr size_t kCalls = 512;
  race_ganesha(run, fmt::format("{} READs of 1 MiB", kCalls), [](lab::NfsCaller& nfs, const lab::FileHandle& file) {
    for (size_t i = 0; i < kCalls; ++i) {
      require_right(nfs.read(file, i * MiB % kFileSize, MiB).data.size() == MiB, "the size of a READ");
    }
  });
}

}  // namespace tailorfs::bench
