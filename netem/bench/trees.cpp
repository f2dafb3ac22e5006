// Trees of small files, where round trips decide.
#include "netem/bench/contenders.h"
#include "netem/bench/scenarios.h"
#include "netem/bench/workloads.h"
#include "netem/lab/files.h"

namespace tailorfs::bench {

void warm_tree(Run& run) {
  lab::Session session({.consistency = "polling", .link = kLan.shape});
  copy_headers(session.at_origin("headers"));
  lab::let_timestamps_age();
  const TreeDigest expected = read_tree(session.at_origin());
  const std::string workload = fmt::format("{} files again", expected.files);
  const auto time = [&](const Contender& contender, const std::function<TreeDigest()>& read) {
    return run.add(measure(contender, workload, [&] { require_right(read() == expected, "the tree"); }));
  };
  const auto time_second_read = [&](const Contender& contender, const std::function<TreeDigest()>& read) {
    // The first is not timed, so it need not wait for the link.
    session.wan().reshape(kLan.shape);
    read();
    session.wan().reshape(run.link.shape);
    lab::Calls calls = time(contender, read).calls;
    calls.erase("GETINV");
    run.at_most(0, "calls besides GETINV, through " + contender.front, lab::total(calls));
  };

  time(local_disk(), [&] { return read_tree(session.at_origin()); });
  PlainNfs plain(session.at_origin(), run.link.shape);
  time(plain.contender(), [&] { return read_tree(plain.nfs(), plain.nfs().root()); });
  ThroughNfs client(session);
  time_second_read(client.contender(), [&] { return read_tree(client.nfs(), client.nfs().root()); });
  const ThroughFuse fuse(session);
  time_second_read(fuse.contender(), [&] { return read_tree(fuse.mount().path()); });
  run.memory_at_most(100);
}

}  // namespace tailorfs::bench
