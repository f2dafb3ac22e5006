// Files of a proxy that were damaged while it was down, or that a later version wrote.
#include <filesystem>

#include "common/base/pack.h"
#include "common/storage/local_disk.h"
#include "test/e2e/mishaps.h"
#include "test/lab/faults.h"
#include "test/support/holds.h"

namespace tailorfs::lab {
namespace {

namespace fs = std::filesystem;

void flip_a_bit_in_each(const std::string& path, const std::string& text) {
  std::string bytes = read_file(path);
  REQUIRE(bytes.find(text) != std::string::npos);
  for (size_t at = bytes.find(text); at != std::string::npos; at = bytes.find(text, at)) bytes[at] ^= 1;
  write_file(path, bytes);
}

void raise_format(const std::string& folder, const std::string& store) {
  const auto disk = open_local_disk(folder);
  REQUIRE((*(*disk)->open_table(store))->apply({{"!format", pack(uint32_t{9999})}}));
}

std::string checksums_in(const std::string& folder) {
  return shell(folder, "find . -type f ! -name lock ! -name '*.log' -exec cksum {} + | sort");
}

TEST_CASE("a damaged cache is filled again, and its delayed changes still arrive") {
  Session session(delaying_names({.consistency = "delegation", .settings = {{"delegation.lease", "1s"}}}));
  const std::string content = random_bytes(300 * KiB);
  fs::create_directory(session.at_origin("folder"));
  write_file(session.at_origin("folder/cached"), content);
  let_timestamps_age();
  ForegroundProxy& client = session.add_client();
  NfsCaller nfs(client.endpoint());
  const FileHandle folder = find(nfs, "folder");
  list(nfs, folder);
  open_and_read(nfs, find(nfs, "folder/cached"));
  REQUIRE(client.stop() == 0);
  client.start();
  put_delayed(session, nfs, "delayed", "data");
  client.kill();

  const std::string store = client.folder() + "/cache.mdb";
  SECTION("a flipped bit in cache.mdb") { flip_a_bit_in_each(store, "cached"); }
  SECTION("cache.mdb cut off") { fs::resize_file(store, GENERATE(0, 100, 9000)); }
  SECTION("blocks cut off") { shell(client.folder(), "truncate -s 100000 blocks/*/*"); }
  client.start();
  const std::vector<ListedEntry> names = list(nfs, folder);
  REQUIRE(names.size() == 1);
  CHECK(names[0].name == "cached");
  CHECK(difference(open_and_read(nfs, find(nfs, "folder/cached")), content) == "");
  CHECK(client.status().number("/bytes_from_server") > 0);
  CHECK(flush(client) == "");
  CHECK(read_file(session.at_origin("delayed")) == "data");
}

TEST_CASE("flush fails for a journal that was cut off, even if nothing is left of it") {
  Session session(delaying());
  ForegroundProxy& client = session.add_client();
  NfsCaller nfs(client.endpoint());
  put(nfs, "file", "data");
  client.kill();
  shell(client.folder(), "truncate -s 0 journal/*");
  CHECK(holds(flush(client), "tailorfs conflicts"));
  CHECK(holds(command(client, "conflicts").output, "the journal is damaged"));
}

TEST_CASE("a synced whole file outlives whatever happens to cache.mdb") {
  Session session({.consistency = "whole-file"});
  const Mount& mount = crash_with_synced_copy(session);
  const std::string store = mount.invocation().settings.at("client.cache_dir") + "/cache.mdb";
  SECTION("cut off") { fs::resize_file(store, GENERATE(0, 9000)); }
  SECTION("a flipped bit") { flip_a_bit_in_each(store, "!format"); }
  SECTION("gone") { fs::remove(store); }
  CHECK(flush(mount) == "");
  CHECK(read_file(session.at_origin("file")) == "new");
}

TEST_CASE("the blocks of a synced whole file are kept as a conflict if the journal has lost its list") {
  Session session({.consistency = "whole-file"});
  const Mount& mount = crash_with_synced_copy(session);
  const std::string cache_dir = mount.invocation().settings.at("client.cache_dir");
  SECTION("cut off") { shell(cache_dir, "truncate -s 0 journal/*"); }
  SECTION("gone, with its head") { shell(cache_dir, "rm -r journal journal-head"); }
  SECTION("a flipped bit") { flip_a_bit_in_each(fs::directory_iterator(cache_dir + "/journal")->path(), "file"); }
  CHECK(holds(flush(mount), "tailorfs conflicts"));
  CHECK(read_file(session.at_origin("file")) == "old");
  CHECK(shell(cache_dir, "cat conflicts/*-unnamed") == "new");
}

TEST_CASE("umount fails if the cache of its dead client is damaged, or cannot be read") {
  Session session({.consistency = "whole-file"});
  const Mount& mount = crash_with_synced_copy(session);
  const std::string cache_dir = mount.invocation().settings.at("client.cache_dir");
  const bool is_cut = GENERATE(false, true);
  if (is_cut) {
    shell(cache_dir, "truncate -s 0 journal/*");
  } else {
    raise_format(cache_dir, "cache.mdb");
  }
  const Outcome unmounted = run({"tailorfs", "umount", mount.path()});
  CHECK(unmounted.status == 1);
  CHECK(holds(unmounted.errors, is_cut ? "keeps them as conflicts" : "has format 9999"));
  CHECK_FALSE(is_mounted(mount.path()));
  CHECK(read_file(session.at_origin("file")) == "old");
}

TEST_CASE("a server does not resume a store whose staged blocks are damaged") {
  Session session({.consistency = "whole-file", .settings = {{"client.retry_gap", "20ms"}}});
  ForegroundProxy& server = session.server();
  const Mount& mount = session.add_mount();
  const std::string content = random_bytes(600 * KiB) + "the end";
  write_file(session.at_origin("file"), "old");
  write_file(session.at_origin("source"), content);
  restart_to_crash_at(server, "store-recorded");
  auto copying =
      std::async(std::launch::async, [&] { return run({"cp", session.at_origin("source"), mount / "file"}); });
  await_crash(server);

  const std::string staging = fs::directory_iterator(server.folder() + "/staging")->path();
  SECTION("a flipped bit") { flip_a_bit_in_each(staging, "the end"); }
  SECTION("cut off") { fs::resize_file(staging, 200 * KiB); }
  server.start();
  CHECK(
      eventually([&] { return holds(server.process().errors(), "is damaged; a half stored file is held back"); }, 10s));
  CHECK(difference(read_file(session.at_origin("file")), "old") == "");

  fs::remove(session.at_origin("file"));
  CHECK(copying.get().status != 0);
  CHECK(difference(read_file(Json(command(mount, "conflicts", {"--json"}).output).text("/0/copy")), content) == "");
}

TEST_CASE("a server does without damaged hints, and refuses a damaged state untouched") {
  Session session({.consistency = "delegation"});
  ForegroundProxy& server = session.server();
  NfsCaller nfs(session.add_client({{"client.cache_size", "0"}}).endpoint());
  const FileHandle file = put(nfs, "file", "data");
  REQUIRE(server.stop() == 0);
  fs::resize_file(server.folder() + "/places", 5000);
  server.start();
  CHECK(open_and_read(nfs, file) == "data");

  REQUIRE(server.stop() == 0);
  flip_a_bit_in_each(server.folder() + "/server.mdb", "!format");
  const std::string before = checksums_in(server.folder());
  CHECK(holds(command(server, "server").errors, "server.mdb is damaged; remove"));
  CHECK(checksums_in(server.folder()) == before);
}

TEST_CASE("a cache or a server's state of a newer format is refused untouched") {
  Session session(delaying());
  ForegroundProxy& client = session.add_client();
  NfsCaller nfs(client.endpoint());
  put(nfs, "file", "delayed");
  client.kill();
  raise_format(client.folder(), "cache.mdb");
  shell(client.folder(), "sed -i s/TFJ1/TFJ9/g journal/*; rm journal-head");
  const std::string cache = checksums_in(client.folder());
  CHECK(holds(command(client, "client").errors, "has format 9999"));
  CHECK(holds(command(client, "mount", {session.new_folder("mount")}).errors, "has format 9999"));
  CHECK(holds(flush(client), "has format 9999"));
  CHECK(checksums_in(client.folder()) == cache);

  ForegroundProxy& server = session.server();
  REQUIRE(server.stop() == 0);
  raise_format(server.folder(), GENERATE("server.mdb", "places"));
  const std::string state = checksums_in(server.folder());
  CHECK(holds(command(server, "server").errors, "has format 9999"));
  CHECK(checksums_in(server.folder()) == state);
}

}  // namespace
}  // namespace tailorfs::lab
