// Single calls, where what counts is how many round trips the application waits for.
#include <fcntl.h>

#include <algorithm>
#include <filesystem>
#include <future>
#include <thread>

#include "common/base/bytes.h"
#include "common/base/unique_fd.h"
#include "netem/bench/contenders.h"
#include "netem/bench/scenarios.h"
#include "netem/bench/workloads.h"
#include "test/lab/files.h"
#include "test/lab/nfs_steps.h"

namespace tailorfs::bench {
namespace {

constexpr size_t kPage = 4 * KiB;
constexpr size_t kBlock = 64 * KiB;
constexpr size_t kBulk = 48 * MiB;

lab::Settings write_back() { return {{"client.write_back", "data"}, {"client.flush_after", "1h"}}; }

// Reads scattered pages of the file "scattered", which nothing has cached, for as long as `bulk` runs.
Measurement slowest_miss(const Contender& contender, const lab::Endpoint& endpoint, std::string_view content,
                         const std::string& during, const std::function<void()>& bulk) {
  constexpr size_t kPlaces = kBulk / MiB;
  lab::NfsCaller nfs(endpoint);
  const lab::FileHandle file = lab::find(nfs, "scattered");
  std::vector<Measurement> misses;
  const auto running = std::async(std::launch::async, bulk);
  do {
    // Backwards, which read-ahead does not follow.
    const size_t at = (kPlaces - 1 - misses.size()) * MiB;
    misses.push_back(measure(contender, "slowest miss during " + during, [&] {
      require_right(nfs.read(file, at, kPage).data == content.substr(at, kPage), "what was read");
    }));
  } while (misses.size() < kPlaces && running.wait_for(50ms) == std::future_status::timeout);
  return std::ranges::max(misses, {}, &Measurement::seconds);
}

}  // namespace

void delegated_write(Run& run) {
  constexpr size_t kWrites = 100;
  const std::string origin = lab::scratch_folder("origin");
  const std::string content = lab::random_bytes((1 + kWrites) * kPage);
  const auto time = [&](const Contender& contender, const std::function<void(size_t at)>& write) {
    write(0);  // Obtains the delegation.
    return run.add(measure(contender, fmt::format("{} stable writes of 4 KiB", kWrites), [&] {
      for (size_t i = 1; i <= kWrites; ++i) write(i * kPage);
    }));
  };
  const auto by_nfs = [&](const Contender& contender, lab::NfsCaller& nfs, const std::string& name) {
    const lab::FileHandle file = lab::put(nfs, name, "");
    return time(contender, [&](size_t at) {
      require_right(nfs.write(file, at, content.substr(at, kPage), FILE_SYNC).count == kPage, "the answer to WRITE");
    });
  };
  const auto by_path = [&](const Contender& contender, const std::string& path) {
    const UniqueFd file(open(path.c_str(), O_WRONLY | O_CREAT | O_CLOEXEC, 0644));
    lab::check_call(file.get(), "creating " + path);
    return time(contender, [&](size_t at) {
      lab::check_call(pwrite(file.get(), &content[at], kPage, static_cast<off_t>(at)), "writing " + path);
      lab::check_call(fdatasync(file.get()), "syncing " + path);
    });
  };
  const auto must_not_call = [&](const Measurement& measured) {
    run.at_most(0, "calls besides the heartbeat, through " + measured.front, measured.working_calls());
  };

  settle_disk();
  by_path(local_disk(), origin + "/local");
  PlainNfs plain(origin, run.link.shape);
  by_nfs(plain.contender(), plain.nfs(), "plain");
  lab::Session session(exporting(run, origin, write_back()));
  ThroughNfs client(session);
  must_not_call(by_nfs(client.contender(), client.nfs(), "libnfs"));
  flush(client.proxy());
  const ThroughFuse fuse(session);
  must_not_call(by_path(fuse.contender(), fuse.mount() / "fuse"));
  flush(fuse.mount());
  for (const auto& file : std::filesystem::directory_iterator(origin)) {
    require_right(lab::read_file(file.path()) == content, "a file at the origin");
  }
}

void conflicting_read(Run& run) {
  constexpr size_t kWanted = kBulk - 5 * kBlock;
  const std::string origin = lab::scratch_folder("origin");
  const std::string content = lab::random_bytes(kBulk);
  lab::write_file(origin + "/clean", content);
  const auto read_block = [&](const Contender& contender, lab::NfsCaller& nfs, const std::string& name) {
    const lab::FileHandle file = lab::find(nfs, name);
    settle_disk();
    return measure(contender, "read 64 KiB of 48 MiB", [&] {
      require_right(nfs.read(file, kWanted, kBlock).data == content.substr(kWanted, kBlock), "what was read");
    });
  };
  PlainNfs plain(origin, run.link.shape);
  const auto without_conflict = [&] { return read_block(plain.contender(), plain.nfs(), "clean"); };
  const auto with_conflict = [&] {
    lab::Session session(exporting(run, lab::scratch_folder("origin"), write_back()));
    ThroughNfs writer(session);
    ThroughNfs reader(session);
    write_and_commit(writer.nfs(), "dirty", content);
    require_right(writer.proxy().status().number("/dirty_bytes") >= kBulk, "the writer's count of dirty bytes");
    Contender both = reader.contender();
    both.servers.push_back(writer.proxy().pid());
    both.calls = [&] { return calls_of({&reader.proxy(), &writer.proxy()}); };
    return read_block(both, reader.nfs(), "dirty");
  };

  const double seconds = run.race(3, {without_conflict, with_conflict})[1].seconds;
  // The block goes up from the writer, and then down to the reader.
  const double block_time = 2 * 8.0 * kBlock / static_cast<double>(run.link.shape.bits_per_second);
  run.at_most(3, "round trips besides the block", run.round_trips(seconds - block_time));
}

void miss_in_bulk(Run& run) {
  const std::string origin = lab::scratch_folder("origin");
  const std::string scattered = lab::random_bytes(kBulk);
  lab::write_file(origin + "/scattered", scattered);
  // Eight seconds of a thin link.
  const uint64_t rate = run.link.shape.bits_per_second;
  const std::string content = scattered.substr(0, rate == 0 ? kBulk : rate / kBlock * kBlock);
  lab::write_file(origin + "/stream", content);
  for (size_t i = 0; i < content.size() / kBlock; ++i) {
    const std::string folder = fmt::format("{}/tree/{}", origin, i / 32);
    std::filesystem::create_directories(folder);
    lab::write_file(fmt::format("{}/{}", folder, i), content.substr(i * kBlock, kBlock));
  }
  lab::let_timestamps_age();
  const auto read_stream = [&](lab::NfsCaller& nfs) {
    require_right(lab::open_and_read(nfs, lab::find(nfs, "stream")) == content, "the stream");
  };
  const auto race = [&](const std::string& during, const std::function<void(ThroughNfs&)>& bulk) {
    settle_disk();
    lab::Session session(exporting(run, origin, write_back()));
    ThroughNfs client(session);
    const auto slowest = slowest_miss(client.contender(), client.endpoint(), scattered, during, [&] { bulk(client); });
    run.at_most(3, "round trips during " + during, run.round_trips(run.add(slowest).seconds));
  };

  PlainNfs plain(origin, run.link.shape);
  Contender rival = plain.contender();
  rival.calls = nullptr;  // The count belongs to the stream's thread.
  run.add(slowest_miss(rival, plain.endpoint(), scattered, "a stream", [&] { read_stream(plain.nfs()); }));
  race("a stream", [&](ThroughNfs& client) { read_stream(client.nfs()); });
  race("a tree's prefetch", [&](ThroughNfs& client) {
    require_right(read_tree(client.nfs(), lab::find(client.nfs(), "tree")).bytes == content.size(), "the tree");
  });
  race("a flush", [&](ThroughNfs& client) {
    write_and_commit(client.nfs(), "written", content);
    flush(client.proxy());
  });
}

}  // namespace tailorfs::bench
