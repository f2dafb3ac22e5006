// What earlier versions left on disk. See "Fixtures" in docs/testing.md.
#include <filesystem>

#include "test/e2e/delaying.h"
#include "test/support/holds.h"

namespace tailorfs::lab {
namespace {

std::vector<std::string> fixture_archives() {
  std::vector<std::string> archives;
  const std::filesystem::path tests = std::filesystem::path(__FILE__).parent_path().parent_path();
  for (const auto& entry : std::filesystem::directory_iterator(tests / "fixtures")) {
    if (entry.path().extension() == ".xz") archives.push_back(entry.path());
  }
  REQUIRE_FALSE(archives.empty());
  return archives;
}

TEST_CASE("the files of every earlier format are opened, and their delayed work reaches the origin") {
  const std::string archive = GENERATE(from_range(fixture_archives()));
  CAPTURE(archive);
  const std::string top = scratch_folder("fixture");
  const std::string origin = top + "/origin";
  shell(top, "tar -xf '" + archive + "'; mkdir origin");
  const Process volume("fuse2fs.log", {"fuse2fs", "-f", top + "/origin.img", origin});
  REQUIRE(eventually([&] { return is_mounted(origin); }));
  REQUIRE(shell(origin, "cat document work/edited; ls work") ==
          "the old document\nthe old work/edited\nedited\nfirst\nremoved\nrenamed\nshortened\n");

  const Invocation session{top + "/session.yaml"};
  const ForegroundProxy server(ForegroundProxy::Role::server, session);
  const Json conflicts(output_of(session.command("conflicts", {"--json"})));
  CHECK(conflicts.text("/0/path") == "contested");
  CHECK(holds(conflicts.text("/0/reason"), "another writer"));
  output_of(session.command("conflicts", {"--move", conflicts.text("/0/name"), "--to", top + "/loser"}));
  CHECK(read_file(top + "/loser").ends_with("the loser\n"));

  const ForegroundProxy client(ForegroundProxy::Role::client, session);
  CHECK(flush(client) == "");
  output_of(session.with({{"client.cache_dir", top + "/copies"}}).command("flush"));
  CHECK(describe_tree(origin) == describe_tree(top + "/expected"));

  NfsCaller nfs(client.endpoint());
  CHECK(difference(open_and_read(nfs, find(nfs, "cached")), read_file(top + "/expected/cached")) == "");
  CHECK(client.status().number("/bytes_from_server") == 0);
}

}  // namespace
}  // namespace tailorfs::lab
