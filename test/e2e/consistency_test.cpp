// What each model promises one client about the changes of another.
#include "test/e2e/variants.h"

namespace tailorfs::lab {
namespace {

TEST_CASE("a reader sees exactly the bytes of a file that another client rewrote in place, a little longer") {
  const SessionOptions options = each_origin_and_model();
  Session session(options);
  NfsCaller a(session.add_client().endpoint());
  NfsCaller b(session.add_client().endpoint());
  const std::string before = random_bytes(100 * KiB, 1);
  const std::string after = random_bytes(100 * KiB + 31, 2);
  const FileHandle file = put(b, "file", before);
  REQUIRE(difference(open_and_read(a, file), before) == "");

  REQUIRE(b.write(file, 0, after).count == after.size());
  wait_out_staleness(options);
  CHECK(difference(open_and_read(a, file), after) == "");
}

TEST_CASE("under close-to-open, an open sees the last write even if size and times are as before") {
  Session session(each_origin(kCloseToOpen));
  NfsCaller a(session.add_client().endpoint());
  NfsCaller b(session.add_client().endpoint());
  const FileHandle file = put(b, "file", "");
  const sattr3 same_time = {.mtime = {SET_TO_CLIENT_TIME, {{1'000'000'000, 0}}}};

  for (char letter = 'a'; letter <= 'z'; ++letter) {
    const std::string content(1, letter);
    REQUIRE(b.write(file, 0, content, UNSTABLE).status == NFS3_OK);
    REQUIRE(b.setattr(file, same_time).status == NFS3_OK);
    REQUIRE(open_and_read(a, file) == content);
  }
}

TEST_CASE("a name that was missing appears once another client creates it, and goes once that removes it") {
  const SessionOptions options = each_origin_and_model();
  Session session(options);
  NfsCaller a(session.add_client().endpoint());
  NfsCaller b(session.add_client().endpoint());
  REQUIRE(list(a, a.root()).empty());
  REQUIRE(a.lookup(a.root(), "x").status == NFS3ERR_NOENT);

  const FileHandle file = put(b, "x", "content");
  wait_out_staleness(options);
  CHECK(a.lookup(a.root(), "x").handle == file);
  CHECK(list(a, a.root()).size() == 1);

  REQUIRE(b.remove(b.root(), "x").status == NFS3_OK);
  wait_out_staleness(options);
  CHECK(a.lookup(a.root(), "x").status == NFS3ERR_NOENT);
  CHECK(a.getattr(file).status == NFS3ERR_STALE);
  CHECK(list(a, a.root()).empty());
}

TEST_CASE("under close-to-open, changes made directly at the origin show at the next open") {
  Session session(each_origin(kCloseToOpen));
  write_file(session.at_origin("file"), "old");
  NfsCaller nfs(session.add_client().endpoint());
  const FileHandle file = find(nfs, "file");
  REQUIRE(open_and_read(nfs, file) == "old");
  REQUIRE(list(nfs, nfs.root()).size() == 1);
  REQUIRE(nfs.lookup(nfs.root(), "x").status == NFS3ERR_NOENT);

  let_timestamps_age();
  write_file(session.at_origin("file"), "new");
  write_file(session.at_origin("x"), "");
  CHECK(open_and_read(nfs, file) == "new");
  CHECK(nfs.lookup(nfs.root(), "x").status == NFS3_OK);
  CHECK(list(nfs, nfs.root()).size() == 2);
}

TEST_CASE("handles and file ids outlive the renaming of their folder, for every client") {
  const SessionOptions options = each_origin(kPolling);
  Session session(options);
  shell(session.at_origin(), "mkdir a elsewhere; printf old >a/file");
  NfsCaller holder(session.add_client().endpoint());
  NfsCaller renamer(session.add_client().endpoint());
  const NfsReply folder = holder.lookup(holder.root(), "a");
  const NfsReply file = holder.lookup(folder.handle, "file");
  REQUIRE(holder.lookup(folder.handle, "..").handle == holder.root());

  const FileHandle elsewhere = find(renamer, "elsewhere");
  REQUIRE(renamer.rename(renamer.root(), "a", elsewhere, "b").status == NFS3_OK);
  CHECK(holder.write(file.handle, 0, "new").attributes.fileid == file.attributes.fileid);
  CHECK(holder.create(folder.handle, "second").status == NFS3_OK);
  wait_out_staleness(options);

  for (NfsCaller* nfs : {&holder, &renamer}) {
    CHECK(find(*nfs, "elsewhere/b/file") == file.handle);
    CHECK(nfs->lookup(elsewhere, "b").attributes.fileid == folder.attributes.fileid);
    CHECK(nfs->lookup(folder.handle, "..").handle == elsewhere);
    CHECK(open_and_read(*nfs, file.handle) == "new");
  }
}

TEST_CASE("one of several clients that create a name exclusively wins") {
  Session session(each_origin(kPolling));
  std::vector<NfsCaller> callers;
  for (int i = 0; i < 3; ++i) callers.emplace_back(session.add_client().endpoint());

  for (const char* name : {"first", "second", "third"}) {
    std::vector<std::future<nfsstat3>> attempts;
    for (NfsCaller& nfs : callers) {
      attempts.push_back(std::async(std::launch::async, [&nfs, name, verifier = attempts.size() + 1] {
        return nfs.create_exclusive(nfs.root(), name, verifier).status;
      }));
    }
    std::map<nfsstat3, int> answers;
    for (auto& attempt : attempts) ++answers[attempt.get()];
    CHECK(answers[NFS3_OK] == 1);
    CHECK(answers[NFS3ERR_EXIST] == 2);
  }
}

TEST_CASE("under polling, no change is missed when there are more than the server's buffer holds") {
  SessionOptions options = with_link(each_origin(kPolling));
  options.settings["polling.buffer"] = "4";
  Session session(options);
  shell(session.at_origin(), "for i in {1..12}; do printf old >$i; done");
  NfsCaller reader(session.add_client().endpoint());
  NfsCaller writer(session.add_near_client().endpoint());
  const auto files = list(reader, reader.root());
  REQUIRE(files.size() == 12);
  for (const auto& file : files) REQUIRE(open_and_read(reader, file.handle) == "old");

  // Cut off, the reader cannot empty its buffer in between.
  session.wan().cut(netem::Relay::Cut::silent);
  for (const auto& file : files) REQUIRE(writer.write(file.handle, 0, "new").status == NFS3_OK);
  session.wan().restore();
  wait_out_staleness(options);
  for (const auto& file : files) CHECK(open_and_read(reader, file.handle) == "new");
}

TEST_CASE("a client that is cut off holds an open rather than answer it from a copy that may be stale") {
  const SessionOptions options = with_link(each_model());
  Session session(options);
  NfsCaller reader(session.add_client().endpoint());
  NfsCaller writer(session.add_near_client().endpoint());
  const FileHandle file = put(writer, "file", "old");
  REQUIRE(open_and_read(reader, file) == "old");

  session.wan().cut(netem::Relay::Cut::silent);
  REQUIRE(writer.write(file, 0, "new").status == NFS3_OK);
  wait_out_staleness(options);
  auto reading = std::async(std::launch::async, [&] { return open_and_read(reader, file); });
  CHECK(is_held(reading));
  session.wan().restore();
  CHECK(reading.get() == "new");
}

}  // namespace
}  // namespace tailorfs::lab
