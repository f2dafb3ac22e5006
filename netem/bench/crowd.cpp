// What many clients cost one proxy server. docs/capacity.md works from these figures.
#include <filesystem>
#include <list>
#include <thread>

#include "common/base/bytes.h"
#include "netem/bench/contenders.h"
#include "netem/bench/scenarios.h"
#include "netem/bench/steps.h"
#include "test/lab/files.h"
#include "test/lab/nfs_steps.h"

namespace tailorfs::bench {
namespace {

constexpr int kCrowd = 100;
constexpr int kSharedFiles = 100;
constexpr int kOwnFiles = 10;
constexpr size_t kLargeFile = 2 * MiB;
constexpr Duration kTwoHeartbeats = 40s;

// The same names in an origin and in what its clients should read.
std::string crowd_content(const std::string& name) {
  return lab::random_bytes(name == "large" ? kLargeFile : 4 * KiB, std::hash<std::string>()(name));
}

std::string crowd_origin() {
  std::string origin = lab::scratch_folder("origin");
  const auto plant = [&](const std::string& name) { lab::write_file(origin + "/" + name, crowd_content(name)); };
  for (int file = 0; file < kSharedFiles; ++file) plant(std::to_string(file));
  plant("large");
  for (int client = 0; client < kCrowd; ++client)
    std::filesystem::create_directory(fmt::format("{}/own{}", origin, client));
  settle_disk();
  lab::let_timestamps_age();
  return origin;
}

class Crowd {
 public:
  explicit Crowd(Run& run) : run_(run), session_(exporting(run, crowd_origin(), {{"client.prefetch", "none"}})) {}

  void grow_to(size_t clients) {
    while (callers_.size() < clients) callers_.emplace_back(session_.add_client().endpoint());
  }

  // Only the server's CPU time and memory count.
  Measurement measure(const std::string& workload, const std::function<void()>& work) {
    const auto calls = [&] { return session_.server().calls(); };
    return run_.add(bench::measure({std::string(kOurs), "libnfs", calls, &session_.wan(), {server_}}, workload, work));
  }

  Measurement all_at_once(const std::string& workload, const std::function<void(lab::NfsCaller&, int number)>& work) {
    return measure(workload, [&] {
      std::vector<std::jthread> threads;
      for (int number = 0; lab::NfsCaller & nfs : callers_) threads.emplace_back(work, std::ref(nfs), number++);
    });
  }

  lab::NfsCaller& first() { return callers_.front(); }
  double memory() const { return static_cast<double>(lab::anonymous_memory(server_)); }
  double descriptors() const { return static_cast<double>(lab::open_descriptors(server_)); }

 private:
  Run& run_;
  lab::Session session_;
  pid_t server_ = session_.server().pid();
  std::list<lab::NfsCaller> callers_;
};

void read_checked(lab::NfsCaller& nfs, const std::string& name, const std::string& content) {
  require_right(lab::open_and_read(nfs, lab::find(nfs, name)) == content, "what was read");
}

double microseconds_a_call(const Measurement& measured) {
  return 1e6 * measured.cpu_seconds / static_cast<double>(lab::total(measured.calls));
}

}  // namespace

void hundred_clients(Run& run) {
  Crowd crowd(run);
  crowd.grow_to(1);
  const double memory_of_one = crowd.memory();
  const double descriptors_of_one = crowd.descriptors();
  const auto kibibytes_each = [&] { return (crowd.memory() - memory_of_one) / KiB / (kCrowd - 1); };
  crowd.grow_to(kCrowd);
  const Measurement idle = crowd.measure("idle", [] { std::this_thread::sleep_for(kTwoHeartbeats); });
  run.at_most(256, "KiB for each idle client", kibibytes_each());
  run.at_most(1, "descriptors for each client", (crowd.descriptors() - descriptors_of_one) / (kCrowd - 1));
  run.at_most(100, "microseconds of CPU a second for each idle client", 1e6 * idle.cpu_seconds / idle.seconds / kCrowd);

  const auto read_small = [](lab::NfsCaller& nfs, int /*number*/) {
    for (int file = 0; file < kSharedFiles; ++file)
      read_checked(nfs, std::to_string(file), crowd_content(std::to_string(file)));
  };
  const Measurement small = crowd.all_at_once(fmt::format("each reads {} files of 4 KiB", kSharedFiles), read_small);
  run.at_most(250, "microseconds of CPU for each LOOKUP or small READ", microseconds_a_call(small));
  const Measurement again = crowd.all_at_once("each reads them again", read_small);
  run.at_most(0, "calls besides the heartbeat, for cached files", static_cast<double>(again.working_calls()));

  const Measurement created = crowd.all_at_once(
      fmt::format("each writes {} new files of 4 KiB", kOwnFiles), [](lab::NfsCaller& nfs, int number) {
        const lab::FileHandle folder = lab::find(nfs, fmt::format("own{}", number));
        for (int file = 0; file < kOwnFiles; ++file) {
          const lab::FileHandle made = nfs.create(folder, std::to_string(file)).handle;
          require_right(nfs.write(made, 0, lab::random_bytes(4 * KiB, number * kOwnFiles + file)).count == 4 * KiB,
                        "a write");
        }
      });
  run.at_most(1000, "microseconds of CPU for each CREATE or stable WRITE", microseconds_a_call(created));

  const std::string changed = crowd_content("changed");
  const Measurement recalled = crowd.measure(fmt::format("one rewrites {} files that all have cached", kOwnFiles), [&] {
    for (int file = 0; file < kOwnFiles; ++file)
      require_right(
          crowd.first().write(lab::find(crowd.first(), std::to_string(file)), 0, changed).count == changed.size(),
          "a write");
  });
  run.at_most(250, "microseconds of CPU for each recall", microseconds_a_call(recalled));
  run.at_most(3, "round trips for a write that recalls all others", run.round_trips(recalled.seconds / kOwnFiles));

  const std::string large = crowd_content("large");
  const Measurement bulk =
      crowd.all_at_once("each reads a changed file, and one of 2 MiB", [&](lab::NfsCaller& nfs, int) {
        read_checked(nfs, "0", changed);
        read_checked(nfs, "large", large);
      });
  run.at_most(10, "seconds of CPU for each GiB that is read", bulk.cpu_seconds * GiB / (kCrowd * kLargeFile));
  run.at_most(4096, "KiB for each busy client",
              (static_cast<double>(bulk.peak_memory) - memory_of_one) / KiB / (kCrowd - 1));
}

}  // namespace tailorfs::bench
