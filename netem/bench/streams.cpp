// One large file, where the share of the link decides.
#include "netem/bench/contenders.h"
#include "netem/bench/scenarios.h"
#include "netem/bench/workloads.h"
#include "test/lab/files.h"
#include "test/lab/nfs_steps.h"

namespace tailorfs::bench {
namespace {

// Eight seconds of the link, and 100 MB at most.
size_t stream_size(const Run& run) {
  constexpr size_t kMost = 100'000'000;
  const uint64_t rate = run.link.shape.bits_per_second;
  return rate == 0 ? kMost : std::min(kMost, rate);
}

// Only the file's own bytes count, over the whole time from open to close.
void must_fill_link(Run& run, const Measurement& measured) {
  const double bits_per_second = 8.0 * stream_size(run) / measured.seconds;
  run.at_least(90, "% of the link, through " + measured.front, 100 * bits_per_second / run.link.shape.bits_per_second);
}

}  // namespace

void stream_read(Run& run) {
  lab::Session session(session_of(run, {.consistency = "delegation"}));
  const std::string content = lab::random_bytes(stream_size(run));
  const std::string workload = fmt::format("read {} MB", content.size() / 1'000'000);
  lab::write_file(session.at_origin("file"), content);
  lab::let_timestamps_age();
  const auto time = [&](const Contender& contender, const std::function<std::string()>& read) {
    std::string seen;
    const Measurement measured = run.add(measure(contender, workload, [&] { seen = read(); }));
    require_right(seen == content, "what was read");
    return measured;
  };
  const auto read_by = [](lab::NfsCaller& nfs) { return lab::open_and_read(nfs, lab::find(nfs, "file")); };

  PlainNfs plain(session.at_origin(), run.link.shape);
  time(plain.contender(), [&] { return read_by(plain.nfs()); });
  ThroughNfs client(session);
  must_fill_link(run, time(client.contender(), [&] { return read_by(client.nfs()); }));
  const ThroughFuse fuse(session);
  must_fill_link(run, time(fuse.contender(), [&] { return lab::read_file(fuse.mount() / "file"); }));
  run.memory_at_most(100);
}

void stream_write(Run& run) {
  lab::Session session(session_of(run, {.consistency = "delegation"}));
  const std::string content = lab::random_bytes(stream_size(run));
  const std::string workload = fmt::format("write {} MB", content.size() / 1'000'000);
  const auto time = [&](const Contender& contender, const std::function<void(const std::string&)>& write) {
    const std::string name = contender.name + "-" + contender.front;
    const Measurement measured = run.add(measure(contender, workload, [&] { write(name); }));
    require_right(lab::read_file(session.at_origin(name)) == content, "the file at the origin");
    return measured;
  };

  PlainNfs plain(session.at_origin(), run.link.shape);
  time(plain.contender(), [&](const std::string& name) { write_and_commit(plain.nfs(), name, content); });
  // With write-through, a writer that waits for each WRITE cannot fill the link. Mounts do not wait.
  ThroughNfs client(session);
  time(client.contender(), [&](const std::string& name) { write_and_commit(client.nfs(), name, content); });
  const ThroughFuse fuse(session);
  const auto write_in_mount = [&](const std::string& name) { lab::write_file(fuse.mount() / name, content); };
  must_fill_link(run, time(fuse.contender(), write_in_mount));
  run.memory_at_most(100);
}

}  // namespace tailorfs::bench
