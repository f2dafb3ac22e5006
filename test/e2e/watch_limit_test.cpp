// The server's share of inotify's watches, which all programs of a user draw from one limit.
#include "test/e2e/variants.h"

namespace tailorfs::lab {
namespace {

size_t watches_of(pid_t pid) {
  return std::stoul(shell("/", fmt::format("cat /proc/{}/fdinfo/* | grep -c ^inotify || true", pid)));
}

TEST_CASE("under a low limit of watches the server leaves room, and a rescan shows what it does not watch") {
  constexpr size_t kLimit = 80;
  const size_t taken = GENERATE(0, 70);
  Session session({.consistency = "delegation", .settings = {{"server.rescan", "1s"}}});
  shell(session.at_origin(), "for n in $(seq 100); do mkdir $n; echo old >$n/file; done");
  session.server().stop();

  // The limit is that of a user namespace, where `tail` stands for the user's other programs.
  const std::string setup =
      fmt::format("echo {} >/proc/sys/user/max_inotify_watches; cd {}; set -- $(seq {}); touch $@; exec tail -f $@",
                  kLimit, scratch_folder("logs"), taken + 1);
  const Process others("others", {"unshare", "-Ur", "sh", "-ec", setup});
  REQUIRE(eventually([&] { return watches_of(others.pid()) == taken + 1; }));
  Command command = session.server().invocation().command("server");
  command.insert(command.begin(), {"nsenter", "-U", "--preserve-credentials", "-t", std::to_string(others.pid())});
  const Process server("server", command);

  NfsCaller nfs(session.add_client().endpoint());
  let_timestamps_age();
  std::vector<FileHandle> files;
  for (int n = 1; n <= 100; ++n) files.push_back(find(nfs, fmt::format("{}/file", n)));
  const auto all_have = [&](uint64_t size) {
    return std::ranges::all_of(files,
                               [&](const FileHandle& file) { return nfs.getattr(file).attributes.size == size; });
  };
  CHECK(all_have(4));
  CHECK(watches_of(server.pid()) > 0);
  CHECK(watches_of(server.pid()) <= (kLimit - taken) / 2);
  shell(session.at_origin(), "for n in *; do echo newer >$n/file; done");
  CHECK(eventually([&] { return all_have(6); }));
}

}  // namespace
}  // namespace tailorfs::lab
