// The experiments of the AFS report: whole files through FUSE beside the local disk, and many clients at once.
#include <fcntl.h>
#include <unistd.h>

#include <atomic>
#include <thread>

#include "common/base/bytes.h"
#include "netem/bench/contenders.h"
#include "netem/bench/scenarios.h"
#include "netem/bench/steps.h"
#include "test/lab/files.h"

namespace tailorfs::bench {
namespace {

lab::SessionOptions exporting_whole(const std::string& folder, const Run& run) {
  lab::SessionOptions options = exporting(run, folder, {{"client.prefetch", "none"}});
  options.consistency = "whole-file";
  return options;
}

// Files of one size, whose names start alike. No two share any content, since the link would compress that.
struct FileBatch {
  void make_in(const std::string& folder) const {
    for (int i = 0; i < count; ++i) lab::write_file(path(folder, i), content_of(i));
  }

  void read_in(const std::string& folder) const {
    for (int i = 0; i < count; ++i) require_right(lab::read_file(path(folder, i)) == content_of(i), "what was read");
  }

  // Without truncating, so a file that is not cached is fetched first.
  void overwrite_in(const std::string& folder, bool syncs) const {
    for (int i = 0; i < count; ++i) {
      const int fd = open(path(folder, i).c_str(), O_WRONLY | O_CLOEXEC);
      const bool is_written = write(fd, content_of(i).data(), size()) == static_cast<ssize_t>(size());
      require_right(is_written && (!syncs || fsync(fd) == 0) && close(fd) == 0, "a write");
    }
  }

  std::string path(const std::string& folder, int index) const { return fmt::format("{}/{}-{}", folder, name, index); }
  size_t size() const { return contents.size() / count; }
  std::string_view content_of(int index) const { return std::string_view(contents).substr(index * size(), size()); }

  std::string name;
  int count = 0;
  std::string contents;
};

std::string size_name(size_t size) {
  return size < MiB ? fmt::format("{} KiB", size / KiB) : fmt::format("{} MiB", size / MiB);
}

}  // namespace

void whole_files(Run& run) {
  constexpr std::array<std::pair<int, size_t>, 3> kBatches{{{50, 4 * KiB}, {20, MiB}, {2, 32 * MiB}}};
  const std::string origin = lab::scratch_folder("origin");
  const std::string local = lab::scratch_folder("local");
  lab::Session session(exporting_whole(origin, run));
  const ThroughFuse ours(session);
  const std::string& mount = ours.mount().path();
  const Passthrough passthrough(local);

  for (const auto& [count, size] : kBatches) {
    const FileBatch to_read{fmt::format("read-{}", size), count, lab::random_bytes(count * size)};
    FileBatch to_write{fmt::format("write-{}", size), count, lab::random_bytes(count * size, 2)};
    for (const std::string& folder : {origin, local}) {
      to_read.make_in(folder);
      to_write.make_in(folder);
    }
    settle_disk();
    lab::let_timestamps_age();
    const std::string files = fmt::format("{} files of {}", count, size_name(size));
    const auto time = [&](Contender contender, std::string_view verb, std::string_view variant, const auto& work) {
      contender.name += variant;
      return run.add(measure(contender, fmt::format("{} {}", verb, files), work));
    };

    time(local_disk(), "Read", "", [&] { to_read.read_in(local); });
    time(passthrough.contender(), "Read", "", [&] { to_read.read_in(passthrough.path()); });
    time(ours.contender(), "Read", ", cold", [&] { to_read.read_in(mount); });
    const Measurement warm = time(ours.contender(), "Read", ", warm", [&] { to_read.read_in(mount); });
    run.at_most(1, fmt::format("calls for each warm open and read of {}", size_name(size)),
                static_cast<double>(warm.working_calls()) / count);

    uint64_t seed = 2;
    const auto time_writes = [&](const Contender& contender, std::string_view variant, const std::string& folder) {
      to_write.contents = lab::random_bytes(to_write.contents.size(), ++seed);
      // Our close is durable by itself.
      time(contender, "Write", variant, [&] { to_write.overwrite_in(folder, folder != mount); });
      to_write.read_in(folder == mount ? origin : local);
    };
    time_writes(local_disk(), "", local);
    time_writes(passthrough.contender(), "", passthrough.path());
    time_writes(ours.contender(), ", cold", mount);
    time_writes(ours.contender(), ", warm", mount);
  }
}

void whole_file_clients(Run& run) {
  constexpr std::array<size_t, 5> kClientCounts = {1, 5, 10, 15, 20};
  constexpr int kFilesEach = 12;
  const std::string origin = lab::scratch_folder("origin");
  const auto batch_of = [](size_t clients) {
    return FileBatch{std::to_string(clients), kFilesEach, lab::random_bytes(kFilesEach * 4 * KiB, clients)};
  };
  for (const size_t clients : kClientCounts) batch_of(clients).make_in(origin);
  lab::Session session(exporting_whole(origin, run));
  std::vector<const lab::Mount*> mounts;
  while (mounts.size() < kClientCounts.back()) mounts.push_back(&session.add_mount());
  settle_disk();
  lab::let_timestamps_age();

  const auto calls_of_all = [&] { return calls_of({mounts.begin(), mounts.end()}); };
  const Contender ours{std::string(kOurs), "FUSE", calls_of_all, &session.wan(), {session.server().pid()}};
  std::vector<double> latencies;
  for (const size_t clients : kClientCounts) {
    const FileBatch batch = batch_of(clients);
    std::atomic<double> seconds = 0;
    Measurement measured = measure(ours, fmt::format("One cold open and read of 4 KiB, {} at once", clients), [&] {
      std::vector<std::jthread> readers;
      for (size_t i = 0; i < clients; ++i)
        readers.emplace_back(
            [&, i] { seconds += to_seconds(lab::time_of([&] { batch.read_in(mounts[i]->path()); })); });
    });
    measured.seconds = seconds / static_cast<double>(clients * kFilesEach);
    latencies.push_back(run.add(measured).seconds);
  }
  run.at_most(11, "% more latency with 20 clients than with one", 100 * (latencies.back() / latencies.front() - 1));
}

}  // namespace tailorfs::bench
