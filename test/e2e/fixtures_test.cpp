// What earlier versions left on disk. See "Fixtures" in docs/testing.md.
#include <filesystem>

#include "test/e2e/delaying.h"
#include "test/support/holds.h"

namespace tailorfs::lab {
namespace {

std::filesystem::path fixtures_folder() {
  return std::filesystem::path(__FILE__).parent_path().parent_path() / "fixtures";
}

std::vector<std::string> fixture_archives() {
  std::vector<std::string> archives;
  for (const auto& entry : std::filesystem::directory_iterator(fixtures_folder())) {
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

TEST_CASE("a synced whole file in a damaged cache.mdb of format 1 still reaches the origin") {
  const std::string top = scratch_folder("fixture");
  const std::string origin = top + "/origin";
  shell(top, fmt::format("tar -xf '{}/format-1.tar.xz'; mkdir origin", fixtures_folder().string()));
  shell(top, "sed -i 's/!format/!formal/g' copies/cache.mdb");
  const Process volume("fuse2fs.log", {"fuse2fs", "-f", top + "/origin.img", origin});
  REQUIRE(eventually([&] { return is_mounted(origin); }));
  const Invocation session = Invocation{top + "/session.yaml"}.with({{"client.cache_dir", top + "/copies"}});
  const ForegroundProxy server(ForegroundProxy::Role::server, session);
  CHECK(holds(run(session.command("flush")).errors, "tailorfs conflicts"));  // Other lists may be lost.
  CHECK(read_file(origin + "/document") == read_file(top + "/expected/document"));
}

}  // namespace
}  // namespace tailorfs::lab
