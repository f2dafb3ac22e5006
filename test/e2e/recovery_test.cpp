// Crashes and outages. NfsCaller keeps its handles and resends as a hard mount does, so it never mounts again.
#include <filesystem>

#include "test/e2e/variants.h"

namespace tailorfs::lab {
namespace {

namespace fs = std::filesystem;
using Cut = netem::Relay::Cut;

TEST_CASE("a handle stays good through kill -9 of each proxy and a wiped cache") {
  Session session(each_origin_and_model());
  shell(session.at_origin(), "mkdir -p a/b; touch a/b/file");
  ForegroundProxy& client = session.add_client();
  NfsCaller nfs(client.endpoint());
  const FileHandle file = find(nfs, "a/b/file");
  const fattr3 first = nfs.getattr(file).attributes;
  REQUIRE(nfs.rename(nfs.root(), "a", nfs.root(), "renamed").status == NFS3_OK);

  std::string content;
  const auto append = [&](const std::string& line) {
    CAPTURE(line);
    const NfsReply written = nfs.write(file, content.size(), line);
    content += line;
    CHECK(written.status == NFS3_OK);
    CHECK(written.attributes.fileid == first.fileid);
    CHECK(written.attributes.fsid == first.fsid);
    CHECK(open_and_read(nfs, file) == content);
    CHECK(read_file(session.at_origin("renamed/b/file")) == content);
  };

  session.server().crash_and_restart();
  append("after the server's crash\n");
  client.crash_and_restart();
  append("after the client's crash\n");
  client.kill();
  fs::remove_all(client.folder());
  session.server().crash_and_restart();
  client.start();
  append("after both crashed, and the cache was wiped\n");
  CHECK(find(nfs, "renamed/b/file") == file);
}

TEST_CASE("after a restart of either proxy, the client fetches what changed meanwhile and nothing else") {
  const SessionOptions options = with_link(each_origin_and_model());
  Session session(options);
  const std::string content = random_bytes(MiB + 1);
  write_file(session.at_origin("unchanged"), content);
  write_file(session.at_origin("changed"), "0");
  let_timestamps_age();
  ForegroundProxy& client = session.add_client();
  NfsCaller nfs(client.endpoint());
  NfsCaller writer(session.add_near_client().endpoint());
  const FileHandle changed = find(writer, "changed");
  const auto bytes_fetched_to_read_both = [&](const std::string& expected) {
    const uint64_t before = session.wan().traffic().bytes_down;
    CHECK(difference(open_and_read(nfs, find(nfs, "unchanged")), content) == "");
    CHECK(open_and_read(nfs, changed) == expected);
    return session.wan().traffic().bytes_down - before;
  };
  constexpr uint64_t kLessThanABlock = 16 * KiB;
  REQUIRE(bytes_fetched_to_read_both("0") > content.size());

  REQUIRE(client.stop() == 0);
  REQUIRE(writer.write(changed, 0, "1").status == NFS3_OK);
  client.start();
  CHECK(bytes_fetched_to_read_both("1") < kLessThanABlock);

  client.kill();
  REQUIRE(writer.write(changed, 0, "2").status == NFS3_OK);
  client.start();
  CHECK(bytes_fetched_to_read_both("2") < kLessThanABlock);

  // The invalidation dies with the server, before the client can hear of it.
  session.wan().cut(Cut::reset);
  REQUIRE(writer.write(changed, 0, "3").status == NFS3_OK);
  session.server().crash_and_restart();
  session.wan().restore();
  wait_out_staleness(options);
  CHECK(bytes_fetched_to_read_both("3") < kLessThanABlock);
}

TEST_CASE("cached data that was damaged on the disk is fetched again") {
  Session session(each_model());
  const std::string content = random_bytes(MiB);
  write_file(session.at_origin("file"), content);
  let_timestamps_age();
  ForegroundProxy& client = session.add_client();
  NfsCaller nfs(client.endpoint());
  const FileHandle file = find(nfs, "file");
  open_and_read(nfs, file);
  REQUIRE(client.stop() == 0);

  int damaged = 0;
  for (const auto& entry : fs::recursive_directory_iterator(client.folder())) {
    std::string stored = entry.is_regular_file() ? read_file(entry.path()) : "";
    const size_t at = stored.find(content.substr(500 * KiB, 32));
    if (at == std::string::npos) continue;
    stored[at] ^= 1;
    write_file(entry.path(), stored);
    ++damaged;
  }
  REQUIRE(damaged > 0);
  client.start();
  CHECK(difference(open_and_read(nfs, file), content) == "");
}

TEST_CASE("a client that restarts while the link is down holds a read until it is back") {
  Session session(with_link(each_origin_and_model()));
  write_file(session.at_origin("file"), "content");
  ForegroundProxy& client = session.add_client();
  NfsCaller nfs(client.endpoint());
  REQUIRE(open_and_read(nfs, find(nfs, "file")) == "content");

  session.wan().cut(Cut::reset);
  client.crash_and_restart();
  auto reading = std::async(std::launch::async, [&] { return open_and_read(nfs, find(nfs, "file")); });
  CHECK(is_held(reading));
  CHECK_FALSE(client.status().flag("/link/connected"));
  session.wan().restore();
  CHECK(reading.get() == "content");
}

TEST_CASE("an append waits while the origin is down, and then lands once") {
  Session session(each_model(Origin::ganesha));
  NfsCaller nfs(session.add_client().endpoint());
  const FileHandle file = put(nfs, "log", "one\n");

  session.ganesha().kill();
  auto appending = std::async(std::launch::async, [&] { return nfs.write(file, 4, "two\n").status; });
  CHECK(is_held(appending));
  session.ganesha().start();
  CHECK(appending.get() == NFS3_OK);
  CHECK(open_and_read(nfs, file) == "one\ntwo\n");
  CHECK(read_file(session.at_origin("log")) == "one\ntwo\n");
}

TEST_CASE("the server's status tells that calls are waiting for its origin") {
  Session session({kCloseToOpen, Origin::ganesha});
  NfsCaller nfs(session.add_client().endpoint());
  const FileHandle file = put(nfs, "log", "one\n");
  const auto is_troubled = [&] {
    return output_of(session.server().invocation().command("status", {"--server"})).find("unanswered") !=
           std::string::npos;
  };
  CHECK_FALSE(is_troubled());

  session.ganesha().kill();
  auto writing = std::async(std::launch::async, [&] { return nfs.write(file, 0, "two\n").status; });
  CHECK(eventually(is_troubled));
  CHECK(session.server().status().number("/origin_wait_ms") >= 1000);
  session.ganesha().start();
  CHECK(writing.get() == NFS3_OK);
  CHECK(eventually([&] { return session.server().status().number("/origin_wait_ms") == 0; }));
}

TEST_CASE("the write verifier is steady, until uncommitted data may have been lost") {
  const SessionOptions options = with_link(each_origin(kCloseToOpen));
  Session session(options);
  ForegroundProxy& client = session.add_client();
  NfsCaller nfs(client.endpoint());
  const FileHandle file = put(nfs, "file", "");
  // As the kernel does: it writes again if the COMMIT's verifier is not the WRITE's.
  const auto kernel_trusts_a_write_across = [&](const std::function<void()>& event) {
    const NfsReply written = nfs.write(file, 0, "data", UNSTABLE);
    REQUIRE(written.status == NFS3_OK);
    event();
    const NfsReply committed = nfs.commit(file);
    REQUIRE(committed.status == NFS3_OK);
    return written.committed != UNSTABLE || written.verifier == committed.verifier;
  };

  CHECK(kernel_trusts_a_write_across([&] { put(nfs, "other", "data"); }));
  // The server cannot know what became of the origin while it was away itself.
  CHECK_FALSE(kernel_trusts_a_write_across([&] { session.server().crash_and_restart(); }));
  if (options.origin == Origin::ganesha) {
    CHECK_FALSE(kernel_trusts_a_write_across([&] {
      session.ganesha().kill();
      session.ganesha().start();
    }));
    // A new client process must not hide that.
    CHECK_FALSE(kernel_trusts_a_write_across([&] {
      client.kill();
      session.ganesha().kill();
      session.ganesha().start();
      client.start();
    }));
  }
  CHECK(kernel_trusts_a_write_across([&] { put(nfs, "another", "data"); }));
}

TEST_CASE("a resent call gets its first answer, after a reconnect and after kill -9 of either proxy") {
  Session session(each_origin(kCloseToOpen));
  ForegroundProxy& client = session.add_client();
  NfsCaller nfs(client.endpoint());
  const FileHandle& root = nfs.root();
  const std::map<std::string, std::function<void()>> events = {
      {"reconnect", [] {}},
      {"client", [&] { client.crash_and_restart(); }},
      {"both",
       [&] {
         session.server().crash_and_restart();
         client.crash_and_restart();
       }},
  };

  for (const auto& [name, event] : events) {
    CAPTURE(name);
    const NfsReply created = nfs.create(root, name, GUARDED);
    REQUIRE(created.status == NFS3_OK);
    event();
    nfs.connection().rewind();
    CHECK(nfs.create(root, name, GUARDED).handle == created.handle);

    REQUIRE(nfs.remove(root, name).status == NFS3_OK);
    write_file(session.at_origin(name), "somebody else's");
    event();
    nfs.connection().rewind();
    CHECK(nfs.remove(root, name).status == NFS3_OK);
    CHECK(fs::exists(session.at_origin(name)));
  }

  // Another call under an old XID is no resend.
  nfs.connection().rewind();
  CHECK(nfs.remove(root, "missing").status == NFS3ERR_NOENT);
}

TEST_CASE("a call whose answer is lost with the link or the server is done once, and succeeds") {
  Session session(with_link(each_origin(kCloseToOpen)));
  shell(session.at_origin(), "touch link server");
  NfsCaller nfs(session.add_client().endpoint());

  for (const std::string lost : {"link", "server"}) {
    CAPTURE(lost);
    REQUIRE(nfs.lookup(nfs.root(), lost).status == NFS3_OK);
    session.wan().reshape({.round_trip = 600ms});
    auto renaming = std::async(std::launch::async, [&] { return nfs.rename(nfs.root(), lost, nfs.root(), "done"); });
    REQUIRE(eventually([&] { return !fs::exists(session.at_origin(lost)); }));
    session.wan().cut(Cut::reset);
    if (lost == "server") session.server().crash_and_restart();
    session.wan().reshape({});
    session.wan().restore();
    CHECK(renaming.get().status == NFS3_OK);
    CHECK(nfs.lookup(nfs.root(), lost).status == NFS3ERR_NOENT);
  }
  CHECK(session.wan().traffic().connections >= 3);
}

}  // namespace
}  // namespace tailorfs::lab
