// The GVFS paper's experiments in which clients share files. Plain NFS and tailorfs mostly wait, so they run side by
// side. See docs/experiments.md.
#include <filesystem>
#include <future>
#include <sstream>
#include <thread>

#include "common/base/bytes.h"
#include "netem/bench/contenders.h"
#include "netem/bench/scenarios.h"
#include "netem/bench/site.h"
#include "netem/bench/steps.h"
#include "test/lab/files.h"
#include "test/lab/nfs_client.h"

namespace tailorfs::bench {
namespace {

constexpr int kSiteClients = 6;

lab::Settings polling_every(Duration period) {
  const std::string text = fmt::format("{}ms", period / 1ms);
  return {{"polling.interval", text}, {"polling.max_interval", text}};
}

// A script that reads `files`, a list or pattern of the shell's, and fails unless they hold `content` in all.
std::string reading(const std::string& files, std::string_view content) {
  const std::string copy = lab::scratch_path("expected");
  lab::write_file(copy, content);
  const std::string sum = lab::shell("/", fmt::format("cksum <{0} | tr -d '\\n'; rm {0}", copy));
  return fmt::format("[[ $(cat {} | cksum) == '{}' ]]", files, sum);
}

// Each run's two rows stand together.
void add_in_pairs(Run& run, const std::vector<Measurement>& plain, const std::vector<Measurement>& ours) {
  for (size_t i = 0; i < plain.size(); ++i) {
    run.add(plain[i]);
    run.add(ours.at(i));
  }
}

// The lock.

constexpr int kLockSpeedUp = 2;
constexpr int kTurns = 3;
constexpr Duration kLockHold = Duration(10s) / kLockSpeedUp;
constexpr Duration kLockPause = Duration(1s) / kLockSpeedUp;
constexpr Duration kLockPeriod = Duration(30s) / kLockSpeedUp;

Measurement compete(Site& site, const std::string& workload) {
  const std::string log = site.shell("mktemp -p /run | tr -d '\\n'");
  Measurement measured =
      site.measure(workload, fmt::format("'{}/tailorfs-lock' $client {} {} {} {}", TAILORFS_BUILD_DIR, kTurns,
                                         kLockHold / 1ms, kLockPause / 1ms, log));
  std::istringstream events(site.shell("cat " + log));
  int turns = 0;
  for (std::string taken, given; events >> taken >> given; ++turns)
    require_right(taken.starts_with('+') && given == "-" + taken.substr(1), "the order of the lock's holders");
  require_right(turns == kSiteClients * kTurns, "the number of turns");
  return measured;
}

// All but those that make and remove names. A LINK that fails has only asked.
double consistency_calls(const Measurement& measured) {
  lab::Calls calls = measured.calls;
  for (const char* change : {"CREATE", "SETATTR", "REMOVE"}) calls.erase(change);
  return static_cast<double>(lab::total(calls) - kSiteClients * kTurns);
}

// The repository, at a tenth of the paper's size.

class Repository {
 public:
  Repository() {
    for (size_t file = 0; file < kFiles; ++file) {
      std::filesystem::create_directory(fmt::format("{}/{}", folder_, file / kInFolder));
      lab::write_file(folder_ + path_of(file), content_of(file));
    }
    lab::let_timestamps_age();
  }

  const std::string& folder() const { return folder_; }

  std::vector<Measurement> run_eight_times(Site& site) {
    std::vector<Measurement> runs;
    for (const auto& [name, updated] : kRuns) {
      if (updated > 0) update(site, updated);
      runs.push_back(site.measure(fmt::format("run {}{}", runs.size() + 1, name), loading()));
    }
    return runs;
  }

  static constexpr Duration kPeriod = 3s;

 private:
  static constexpr size_t kInFolder = 27;
  static constexpr size_t kFiles = 52 * kInFolder;
  static constexpr size_t kToolbox = 2 * kInFolder;  // The first files.
  static constexpr size_t kUsed = 270;               // Every other file, from the first on.
  static constexpr size_t kFileSize = 11 * KiB;
  // With the number of files that are rewritten before each.
  static constexpr std::array<std::pair<const char*, size_t>, 8> kRuns{{{", cold", 0},
                                                                        {"", 0},
                                                                        {"", 0},
                                                                        {", after a small update", kToolbox},
                                                                        {"", 0},
                                                                        {"", 0},
                                                                        {", after a large update", kFiles},
                                                                        {"", 0}}};

  static std::string path_of(size_t file) { return fmt::format("/{}/{}", file / kInFolder, file); }
  std::string content_of(size_t file) const { return lab::random_bytes(kFileSize, file + kFiles * editions_[file]); }

  void update(Site& site, size_t files) {
    lab::NfsClient administrator(site.near_endpoint());
    for (size_t file = 0; file < files; ++file) {
      ++editions_[file];
      administrator.write_at(path_of(file), 0, content_of(file));
    }
    std::this_thread::sleep_for(kPeriod);  // Polling promises nothing sooner.
  }

  std::string loading() const {
    std::string files;
    std::string content;
    for (size_t file = 0; file < 2 * kUsed; file += 2) {
      files += " ." + path_of(file);
      content += content_of(file);
    }
    return reading(files, content);
  }

  std::string folder_ = lab::scratch_folder("repository");
  std::vector<size_t> editions_ = std::vector<size_t>(kFiles);
};

// The producer and the consumer.

std::vector<Measurement> consume(Site& consumer,
                                 const std::function<void(const std::string& path, std::string_view)>& produce) {
  constexpr size_t kRuns = 15;
  constexpr size_t kNewFiles = 30;
  std::vector<Measurement> runs;
  std::string all;
  for (size_t made = 0; runs.size() < kRuns;) {
    std::vector<std::string> inputs;
    while (inputs.size() < kNewFiles) all += inputs.emplace_back(lab::random_bytes(16 * KiB, made + inputs.size()));
    const std::string script = reading("*", all);
    for (const std::string& input : inputs) produce(fmt::format("/{:03}", made++), input);
    runs.push_back(consumer.measure(fmt::format("run {}, {} files", runs.size() + 1, made), script));
  }
  return runs;
}

}  // namespace

void gvfs_lock(Run& run) {
  const Guest guest;
  const auto new_folder = [] { return lab::scratch_folder("locks"); };
  const Route route = relayed(run.link.shape);
  PlainSite relaxed(guest, new_folder(), fmt::format("actimeo={}", kLockPeriod / 1s), kSiteClients, route);
  PlainSite strict(guest, new_folder(), "noac", kSiteClients, route);
  OurSite polling("polling", session_of(run, {.consistency = "polling", .settings = polling_every(kLockPeriod)}),
                  kSiteClients, route);
  OurSite delegation("delegation", exporting(run, new_folder()), kSiteClients, route);

  const auto start = [](Site& site, const char* workload) {
    return std::async(std::launch::async, compete, std::ref(site), workload);
  };
  std::array running = {start(relaxed, "weak consistency"), start(polling, "weak consistency"),
                        start(strict, "strong consistency"), start(delegation, "strong consistency")};
  std::vector<double> calls;
  for (auto& result : running) calls.push_back(consistency_calls(run.add(result.get())));
  run.compare({"consistency calls for the lock, polling (the paper: 44% fewer)", calls[0], calls[1], 1.79});
  run.compare({"consistency calls for the lock, delegation", calls[2], calls[3], 10});
}

void gvfs_repository(Run& run) {
  const Guest guest;
  Repository theirs;
  Repository ours;
  const Route route = relayed(run.link.shape);
  PlainSite plain(guest, theirs.folder(), "", kSiteClients, route);
  OurSite site(
      "repository",
      session_of(run, {.settings = polling_every(Repository::kPeriod), .profile = "repository"}, ours.folder()),
      kSiteClients, route);
  auto rival = std::async(std::launch::async, [&] { return theirs.run_eight_times(plain); });
  const std::vector<Measurement> our_runs = ours.run_eight_times(site);
  const std::vector<Measurement> their_runs = rival.get();
  add_in_pairs(run, their_runs, our_runs);
  const auto compare = [&](const std::string& when, size_t index) {
    run.compare({"seconds to load the software, " + when, their_runs[index].seconds, our_runs[index].seconds, 2});
  };
  compare("warm", 2);
  compare("after a small update", 3);
  compare("after a large update", 6);
}

void gvfs_pipeline(Run& run) {
  const Guest guest;
  const Route route = relayed(run.link.shape);
  PlainSite plain(guest, lab::scratch_folder("data"), "", 1, route);
  OurSite site("pipeline", session_of(run, {.profile = "pipeline"}), 1, route);
  const lab::Mount& producer = site.add_outsider();
  auto rival = std::async(std::launch::async, [&] {
    // What plain NFS has closed is at the server, so the consumer cannot tell where its producer is.
    lab::NfsClient near(plain.near_endpoint());
    return consume(plain, [&](const std::string& path, std::string_view content) { near.write_file(path, content); });
  });
  const std::vector<Measurement> our_runs = consume(site, [&](const std::string& path, std::string_view content) {
    lab::write_file(producer.path() + path, content);
  });
  const std::vector<Measurement> their_runs = rival.get();
  add_in_pairs(run, their_runs, our_runs);
  run.compare({"seconds of the consumer's 15th run", their_runs.back().seconds, our_runs.back().seconds, 5});
  // Ours vary with whether prefetch sets in, so one run alone may flatter.
  const auto slowest_late = [](std::span<const Measurement> runs) {
    return std::ranges::max(runs.last(5), {}, &Measurement::seconds).seconds;
  };
  run.compare({"seconds of the slowest of runs 11 to 15", slowest_late(their_runs), slowest_late(our_runs), 5});
}

}  // namespace tailorfs::bench
