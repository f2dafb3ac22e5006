// The commands that fill and empty the cache.
#include <csignal>
#include <thread>

#include "test/e2e/variants.h"

namespace tailorfs::lab {
namespace {

constexpr uint64_t kFileSize = 8 * KiB;

void plant_tree(const Session& session) {
  shell(session.at_origin(), "mkdir -p tree/below other");
  uint64_t seed = 0;
  for (const char* name : {"tree/one", "tree/with space", "tree/below/three", "other/four"})
    write_file(session.at_origin(name), random_bytes(kFileSize, ++seed));
  let_timestamps_age();
}

uint64_t prefetched(const Proxy& client) { return client.status().number("/prefetched_bytes"); }

TEST_CASE("warm and invalidate take paths in a mount") {
  Session session({.consistency = "delegation"});
  plant_tree(session);
  Mount& mount = session.add_mount({{"client.prefetch", "none"}});

  CHECK(output_of({"tailorfs", "warm", "--metadata-only", mount.path()}) ==
        "Cached the metadata of 4 files and 4 folders.\n");
  CHECK(prefetched(mount) == 0);
  CHECK(shell(mount / "tree", "tailorfs warm .") == "Cached 3 files and 2 folders, 24 KiB in all.\n");
  CHECK(prefetched(mount) == 3 * kFileSize);
  shell(mount.path(), "echo other/four | tailorfs warm --from -");
  const auto read_all = [&] { output_of({"diff", "-r", mount.path(), session.at_origin()}); };
  CHECK(mount.calls_during(read_all)["READ"] == 0);

  output_of({"tailorfs", "invalidate", mount / "tree/below", mount / "tree/with space"});
  output_of({"tailorfs", "warm", mount.path()});
  CHECK(prefetched(mount) == (4 + 2) * kFileSize);

  const Outcome missing = run({"tailorfs", "warm", mount / "absent"});
  CHECK(missing.status == 1);
  CHECK(missing.errors == "tailorfs: cannot warm /absent: No such file or directory\n");
  CHECK(run({"tailorfs", "warm", mount.path(), session.at_origin()}).status == 2);
}

TEST_CASE("warm and invalidate take a session file, and a list of any length") {
  Session session({.consistency = "delegation"});
  plant_tree(session);
  const ForegroundProxy& client = session.add_client();
  std::string list;
  for (int line = 0; line < 2000; ++line) list += "tree/with space\n/other/../tree/one\n";
  const std::string list_file = session.new_folder("lists") + "/list";
  write_file(list_file, list);

  output_of(client.invocation().command("warm", {"--from", list_file}));
  CHECK(prefetched(client) == 2 * kFileSize);
  output_of(client.invocation().command("invalidate", {"/"}));
  output_of(client.invocation().command("warm", {"tree", "other"}));
  CHECK(prefetched(client) == 6 * kFileSize);
  CHECK(run(client.invocation().command("warm")).status == 2);
}

TEST_CASE("interrupting warm stops the walk") {
  Session session({.consistency = "delegation", .link = netem::LinkShape{.bits_per_second = 40'000'000}});
  write_file(session.at_origin("large"), random_bytes(32 * MiB));
  let_timestamps_age();
  const ForegroundProxy& client = session.add_client();
  Process warm("warm", client.invocation().command("warm", {"large"}));
  REQUIRE(eventually([&] { return prefetched(client) > 0; }));
  CHECK(warm.end(SIGINT) == 128 + SIGINT);

  const auto pause = [] { std::this_thread::sleep_for(500ms); };
  REQUIRE(eventually([&] { return client.calls_during(pause).empty(); }));
  CHECK(prefetched(client) < 16 * MiB);
}

}  // namespace
}  // namespace tailorfs::lab
