// Stores that are sound, and that this release cannot read all the same.
#include <filesystem>

#include "common/async/event_loop.h"
#include "common/base/hash.h"
#include "common/base/pack.h"
#include "common/storage/local_disk.h"
#include "proxy-client/pending/journal/journal.h"
#include "test/e2e/mishaps.h"
#include "test/support/holds.h"

namespace tailorfs::lab {
namespace {

std::string stored_in(const std::string& folder) {
  return shell(folder, "find . -type f ! -name lock ! -name '*.log' -exec cksum {} + | sort");
}

// The errors of a command that must fail, and leave the folder as it is.
std::string refusal_of(const Proxy& proxy, const std::string& folder, const std::string& verb) {
  const std::string before = stored_in(folder);
  Command limited = proxy.invocation().command(verb);
  limited.insert(limited.begin(), {"timeout", "10"});
  const Outcome outcome = run(limited);
  CAPTURE(verb, outcome.errors);
  REQUIRE(outcome.status == 1);
  REQUIRE(stored_in(folder) == before);
  return outcome.errors;
}

std::unique_ptr<Table> table_in(const std::string& folder, const std::string& name) {
  return std::move(*(*open_local_disk(folder))->open_table(name));
}

ForegroundProxy& client_killed_with_delayed_file(Session& session) {
  ForegroundProxy& client = session.add_client();
  NfsCaller nfs(client.endpoint());
  put(nfs, "file", "delayed");
  client.kill();
  return client;
}

TEST_CASE("each store of plain files is refused untouched in a later format") {
  Session session(delaying({{"delegation.lease", "1s"}}));
  const ForegroundProxy& client = client_killed_with_delayed_file(session);
  for (const std::string store : {"journal", "conflicts", "copies", "blocks"}) {
    shell(client.folder(), fmt::format("touch formats/{}.77", store));
    for (const char* verb : {"client", "flush", "conflicts"})
      CHECK(holds(refusal_of(client, client.folder(), verb), store + " has format 77"));
    std::filesystem::remove(fmt::format("{}/formats/{}.77", client.folder(), store));
  }
  CHECK(flush(client) == "");
  CHECK(read_file(session.at_origin("file")) == "delayed");

  ForegroundProxy& server = session.server();
  REQUIRE(server.stop() == 0);
  shell(server.folder(), "mkdir formats; touch formats/staging.77");
  CHECK(holds(refusal_of(server, server.folder(), "server"), "staging has format 77"));
}

TEST_CASE("a server refuses, untouched, a state with a record that it cannot read") {
  Session session({.consistency = "delegation"});
  ForegroundProxy& server = session.server();
  NfsCaller nfs(session.add_client().endpoint());
  REQUIRE(nfs.mkdir(nfs.root(), "folder", 0777).status == NFS3_OK);
  REQUIRE(server.stop() == 0);
  for (const std::string key : {"!format", "e", "n", "c12345678", "i?", "o?", "q12345678", "m?", "w?"}) {
    CAPTURE(key);
    const std::optional<std::string> sound(table_in(server.folder(), "server.mdb")->get(key));
    REQUIRE(table_in(server.folder(), "server.mdb")->apply({{key, sound.value_or("") + "?"}}));
    CHECK(holds(refusal_of(server, server.folder(), "server"), fmt::format("a record of kind '{}'", key[0])));
    REQUIRE(table_in(server.folder(), "server.mdb")->apply({{key, sound}}));
  }
  server.start();
}

TEST_CASE("a client refuses, untouched, an identity or a journal's record that it cannot read") {
  Session session(delaying());
  const ForegroundProxy& client = client_killed_with_delayed_file(session);
  SECTION("the identity, or the list of a synced file, in format 1") {
    const std::string key = GENERATE("i", "w12345678");
    REQUIRE(table_in(client.folder(), "cache.mdb")->apply({{"!format", pack(uint32_t{1})}, {key, "of another shape"}}));
  }
  SECTION("the last record, which no later one vouches for") {
    const std::string name = "journal/0000000000000001";
    const std::string segment = read_file(client.folder() + "/" + name);
    const std::string record = "of another shape";
    write_file(client.folder() + "/" + name,
               segment + "TFJ1" +
                   pack(static_cast<uint32_t>(record.size()), hash64(record, hash64(name, segment.size()))) + record);
  }
  for (const char* verb : {"client", "flush"})
    CHECK(holds(refusal_of(client, client.folder(), verb), "that this tailorfs cannot read"));
}

TEST_CASE("a cache in which the first release has run after this one is refused untouched") {
  Session session(delaying());
  const ForegroundProxy& client = client_killed_with_delayed_file(session);
  REQUIRE(table_in(client.folder(), "cache.mdb")->apply({{"!format", pack(uint32_t{1})}}));
  CHECK(holds(refusal_of(client, client.folder(), "client"), "the first release has run"));
}

void lengthen_records(const std::string& cache_dir, char kind) {
  const std::unique_ptr<Table> table = table_in(cache_dir, "cache.mdb");
  Table::Batch longer;
  table->scan("", [&](std::string_view key, std::string_view value) {
    if (key.front() == kind) longer.emplace(key, std::string(value) + "?");
    return true;
  });
  REQUIRE_FALSE(longer.empty());
  REQUIRE(table->apply(longer));
}

TEST_CASE("a client keeps a synced whole file while the list of another cannot be read") {
  Session session({.consistency = "whole-file"});
  const Mount& mount = crash_with_synced_copy(session);
  const std::string cache_dir = mount.invocation().settings.at("client.cache_dir");
  shell(cache_dir, "cp -r journal sound; cp journal-head sound-head");
  {
    EventLoop loop;
    const auto disk = open_local_disk(cache_dir);
    Journal journal(loop, **disk, MiB);
    REQUIRE(journal.recover([](const JournalRecord&, const RecordData&) {}));
    journal.notes().set("w12345678", "of another shape", JournalNotes::Room::ordinary);
  }
  CHECK(holds(flush(mount), "that this tailorfs cannot read"));
  CHECK(read_file(session.at_origin("file")) == "old");
  shell(cache_dir, "rm -r journal; mv sound journal; mv sound-head journal-head");
  CHECK(flush(mount) == "");
  CHECK(read_file(session.at_origin("file")) == "new");
}

TEST_CASE("a cached name that cannot be read is reported, and is not taken for a missing one") {
  Session session({.consistency = "delegation"});
  shell(session.at_origin(), "mkdir folder; touch folder/file");
  let_timestamps_age();
  ForegroundProxy& client = session.add_client();
  NfsCaller nfs(client.endpoint());
  const FileHandle folder = find(nfs, "folder");
  REQUIRE(list(nfs, folder).size() == 1);
  REQUIRE(client.stop() == 0);
  lengthen_records(client.folder(), 'e');
  client.start();
  REQUIRE(nfs.getattr(folder).status == NFS3_OK);
  CHECK(nfs.lookup(folder, "file").status == NFS3_OK);
  CHECK(holds(client.process().errors(), "a record of kind 'e'"));
}

TEST_CASE("a damaged cache of a later format is not started afresh") {
  Session session(delaying());
  const ForegroundProxy& client = client_killed_with_delayed_file(session);
  REQUIRE(table_in(client.folder(), "cache.mdb")->apply({{"!format", pack(uint32_t{77})}, {"z", "a value"}}));
  shell(client.folder(), "sed -i 's/a value/a valve/' cache.mdb");
  CHECK(holds(refusal_of(client, client.folder(), "client"), "has format 77"));
}

TEST_CASE("with LMDB 1.0, a proxy names the version that it needs", "[unsanitized]") {
  Session session(delaying());
  const ForegroundProxy& client = client_killed_with_delayed_file(session);
  REQUIRE(session.server().stop() == 0);
  const std::string folder = scratch_folder("lmdb");
  write_file(folder + "/version.c", R"(char* mdb_version(int* major, int* minor, int* patch) {
    *major = 1, *minor = *patch = 0;
    return "LMDB 1.0.0";
  })");
  shell(folder, "cc -shared -fPIC version.c -o version.so");
  setenv("LD_PRELOAD", (folder + "/version.so").c_str(), 1);
  CHECK(holds(refusal_of(client, client.folder(), "client"), "needs LMDB 0.9"));
  CHECK(holds(refusal_of(session.server(), session.server().folder(), "server"), "needs LMDB 0.9"));
  unsetenv("LD_PRELOAD");
}

}  // namespace
}  // namespace tailorfs::lab
