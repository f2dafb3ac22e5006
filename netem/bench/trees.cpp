// Trees of small files, where round trips decide.
#include <future>
#include <list>

#include "common/base/bytes.h"
#include "netem/bench/contenders.h"
#include "netem/bench/inputs.h"
#include "netem/bench/scenarios.h"
#include "test/lab/files.h"
#include "test/lab/nfs_steps.h"

namespace tailorfs::bench {
namespace {

Measurement read_by(const Contender& contender, const Tree& tree, lab::NfsCaller& nfs) {
  return measure(contender, tree.title(),
                 [&] { require_right(read_tree(nfs, nfs.root()) == tree.digest, "the tree"); });
}

Measurement read_at(const Contender& contender, const Tree& tree, const std::string& path) {
  return measure(contender, tree.title(), [&] { require_right(read_tree(path) == tree.digest, "the tree"); });
}

// Each cold read has a session of its own, so that the proxy server is cold too.
Measurement cold_through_nfs(const Run& run, const Tree& tree) {
  settle_disk();
  lab::Session session(exporting(run, tree.folder));
  ThroughNfs client(session);
  return read_by(client.contender(), tree, client.nfs());
}

Measurement cold_through_fuse(const Run& run, const Tree& tree) {
  settle_disk();
  lab::Session session(exporting(run, tree.folder));
  const ThroughFuse fuse(session);
  return read_at(fuse.contender(), tree, fuse.mount().path());
}

// These only wait, so they run side by side, each on a link of its own.
std::vector<Measurement> read_by_plain_nfs(const Run& run, const std::vector<Tree>& trees) {
  std::list<PlainNfs> rivals;
  std::vector<std::future<Measurement>> running;
  const auto policy = run.link.shape.round_trip > 0ms ? std::launch::async : std::launch::deferred;
  for (const Tree& tree : trees) rivals.emplace_back(tree.folder, run.link.shape);
  for (auto tree = trees.begin(); PlainNfs & plain : rivals) {
    running.push_back(std::async(policy, read_by, plain.contender(), *tree++, std::ref(plain.nfs())));
  }
  std::vector<Measurement> results;
  for (auto& result : running) results.push_back(result.get());
  return results;
}

Measurement pipe_archive(const Run& run, const Tree& tree) {
  const uint16_t port = lab::unused_port();
  const lab::Process sender("socat.log",
                            {"env", "-C", tree.folder, "socat", "-U", "-b", "131072",
                             fmt::format("TCP-LISTEN:{},bind={}", port, lab::kLoopback), "SYSTEM:tar -c tree | zstd"});
  const auto listens = [&] { return !lab::output_of({"ss", "-Hltn", fmt::format("sport = {}", port)}).empty(); };
  if (!lab::eventually(listens)) lab::fail("socat does not listen");
  lab::Wan wan(port, run.link.shape);
  const std::string copy = lab::scratch_folder("copy");
  settle_disk();
  Measurement measured = measure({.name = "tar and zstd", .front = "pipe", .wan = &wan}, tree.title(), [&] {
    long_shell(copy, fmt::format("zstd -d </dev/tcp/{}/{} | tar -x", lab::kLoopback, wan.port()));
  });
  require_right(read_tree(copy) == tree.digest, "the unpacked tree");
  return measured;
}

double ratio(uint64_t part, uint64_t whole) { return static_cast<double>(part) / static_cast<double>(whole); }

}  // namespace

void warm_tree(Run& run) {
  const Tree& tree = header_tree();
  lab::Session session(exporting(run, tree.folder));
  session.wan().reshape(kLan.shape);
  const Passthrough example(tree.folder);
  const ThroughFuse fuse(session);
  ThroughNfs client(session);
  uint64_t calls = 0;
  const auto counted = [&](Measurement measured) {
    calls += measured.working_calls();
    return measured;
  };
  const std::vector<std::function<Measurement()>> entrants = {
      [&] { return read_at(local_disk(), tree, tree.folder); },
      [&] { return read_at(example.contender(), tree, example.path()); },
      [&] { return counted(read_at(fuse.contender(), tree, fuse.mount().path())); },
      [&] { return counted(read_by(client.contender(), tree, client.nfs())); }};
  // The first read is not timed, so it need not wait for the link.
  for (const auto& read : entrants) read();
  calls = 0;
  session.wan().reshape(run.link.shape);

  const auto medians = run.race(11, entrants);
  run.at_most(0, "calls besides the heartbeat, in all rounds", calls);
  run.at_most(1.2, "times passthrough_ll's time, through FUSE", medians[2].seconds / medians[1].seconds);
  run.memory_at_most(100);
}

void cold_tree(Run& run) {
  const std::vector<Tree> trees = run.has_targets ? small_trees() : std::vector{header_tree()};
  const std::vector<Measurement> rivals = read_by_plain_nfs(run, trees);
  for (auto rival = rivals.begin(); const Tree& tree : trees) {
    const double their_time = run.add(*rival++).seconds;
    const auto medians =
        run.race(3, {[&] { return cold_through_nfs(run, tree); }, [&] { return cold_through_fuse(run, tree); }});
    run.at_least(50, "times faster than nfs-ganesha, through libnfs: " + tree.name, their_time / medians[0].seconds);
    run.add(read_at(local_disk(), tree, tree.folder));
  }
  run.memory_at_most(100);
}

void large_tree(Run& run) {
  const Tree& whole = linux_tree();
  const double their_time = run.add(pipe_archive(run, whole)).seconds;
  const Measurement by_nfs = run.add(cold_through_nfs(run, whole));
  const Measurement by_fuse = run.add(cold_through_fuse(run, whole));
  run.add(read_at(local_disk(), whole, whole.folder));
  run.at_most(3, "times the time of tar and zstd, through libnfs", by_nfs.seconds / their_time);
  run.at_most(3, "times the time of tar and zstd, through FUSE", by_fuse.seconds / their_time);

  const Tree quarter = quarter_of_linux_tree();
  run.add(pipe_archive(run, quarter));
  const Measurement part = run.add(cold_through_nfs(run, quarter));
  const double growth =
      std::max(ratio(whole.digest.files, quarter.digest.files), ratio(whole.digest.bytes, quarter.digest.bytes));
  run.at_most(1, "times the tree's growth, in time", by_nfs.seconds / part.seconds / growth);
  run.at_most(1, "times the tree's growth, in memory", ratio(by_nfs.peak_memory, part.peak_memory) / growth);
  run.memory_at_most(256);
}

void deep_file(Run& run) {
  const Tree& tree = linux_tree();
  const std::string path = "tree/drivers/net/ethernet/mellanox/mlx5/core/en/tc/act/accept.c";
  const std::string content = lab::read_file(tree.folder + "/" + path);
  const auto time = [&](const Contender& contender, const std::function<std::string()>& read) {
    const auto work = [&] { require_right(read() == content, "what was read"); };
    return run.add(measure(contender, fmt::format("{} bytes, ten folders down", content.size()), work, 2s));
  };
  const auto must_be_frugal = [&](const Measurement& measured) {
    run.at_most(512, "KiB on the link, through " + measured.front, ratio(measured.bytes_up + measured.bytes_down, KiB));
  };
  const auto read = [&](lab::NfsCaller& nfs) { return lab::open_and_read(nfs, lab::find(nfs, path)); };

  PlainNfs plain(tree.folder, run.link.shape);
  time(plain.contender(), [&] { return read(plain.nfs()); });
  lab::Session session(exporting(run, tree.folder));
  ThroughNfs client(session);
  must_be_frugal(time(client.contender(), [&] { return read(client.nfs()); }));
  const ThroughFuse fuse(session);
  must_be_frugal(time(fuse.contender(), [&] { return lab::read_file(fuse.mount() / path); }));
}

void restart(Run& run) {
  const Tree& tree = linux_tree();
  lab::Session session(exporting(run, tree.folder));
  session.wan().reshape(kLan.shape);
  ThroughNfs client(session);
  read_by(client.contender(), tree, client.nfs());
  session.wan().reshape(run.link.shape);
  require_right(client.proxy().stop() == 0, "the client's exit status");
  client.proxy().start();
  settle_disk();

  const Measurement again = run.add(read_by(client.contender(), tree, client.nfs()));
  run.add(read_at(local_disk(), tree, tree.folder));
  run.at_least(1000, "files a call", ratio(tree.digest.files, std::max<uint64_t>(again.working_calls(), 1)));
  run.memory_at_most(256);
}

}  // namespace tailorfs::bench
