// What the cache saves on the link, and what it takes on the disk.
#include <sys/mount.h>

#include <algorithm>
#include <filesystem>

#include "test/e2e/variants.h"

namespace tailorfs::lab {
namespace {

uint64_t disk_usage(const std::string& folder) { return std::stoull(output_of({"du", "-sB1", folder})); }

TEST_CASE("under polling, whatever was asked once is answered again with nothing but GETINV on the link") {
  Session session(with_back_off(each_origin(kPolling)));
  shell(session.at_origin(), "mkdir folder; seq 50000 >folder/file; ln -s file folder/symlink");
  const std::string content = read_file(session.at_origin("folder/file"));
  let_timestamps_age();
  ForegroundProxy& client = session.add_client();
  NfsCaller nfs(client.endpoint(), kAlice);
  const auto ask_everything = [&] {
    const FileHandle folder = find(nfs, "folder");
    CHECK(nfs.lookup(folder, "missing").status == NFS3ERR_NOENT);
    CHECK(nfs.readlink(find(nfs, "folder/symlink")).data == "file");
    const FileHandle file = find(nfs, "folder/file");
    CHECK(nfs.access(file, ACCESS3_READ).count == ACCESS3_READ);
    CHECK(difference(open_and_read(nfs, file), content) == "");
    CHECK(list(nfs, folder).size() == 2);
  };
  REQUIRE(client.calls_during(ask_everything).contains("READ"));

  const auto again_after_a_poll = [&] {
    const uint64_t polls = client.calls("GETINV");
    REQUIRE(eventually([&] { return client.calls("GETINV") > polls; }));
    ask_everything();
  };
  CHECK(client.calls_during(again_after_a_poll) == Calls{});
}

TEST_CASE("under polling, a change to one file costs its readers nothing for the others") {
  Session session(with_back_off(each_origin(kPolling)));
  shell(session.at_origin(), "printf old >changed; printf same >other");
  let_timestamps_age();
  NfsCaller writer(session.add_client().endpoint());
  ForegroundProxy& client = session.add_client();
  NfsCaller reader(client.endpoint());
  const auto read_other = [&] { CHECK(open_and_read(reader, find(reader, "other")) == "same"); };
  const FileHandle changed = find(reader, "changed");
  REQUIRE(open_and_read(reader, changed) == "old");
  read_other();

  REQUIRE(writer.write(changed, 0, "new").status == NFS3_OK);
  REQUIRE(eventually([&] { return open_and_read(reader, changed) == "new"; }));
  CHECK(client.calls_during(read_other) == Calls{});
}

TEST_CASE("under close-to-open, reading a cached file costs one call, and so does reading what this client wrote") {
  Session session(each_origin(kCloseToOpen));
  const std::string content = random_bytes(2 * MiB + 1);
  write_file(session.at_origin("read"), content);
  let_timestamps_age();
  ForegroundProxy& client = session.add_client();
  NfsCaller nfs(client.endpoint());
  open_and_read(nfs, find(nfs, "read"));
  put(nfs, "written", content);

  for (const char* name : {"read", "written"}) {
    CAPTURE(name);
    const FileHandle file = find(nfs, name);
    CHECK(client.calls_during([&] { CHECK(difference(open_and_read(nfs, file), content) == ""); }) ==
          Calls{{"GETATTR", 1}});
  }
}

TEST_CASE("listing 17,000 files with their attributes costs a few calls, and under polling none the next time") {
  constexpr size_t kFiles = 17'000;
  Session session(with_back_off(each_origin(kPolling)));
  shell(session.at_origin(), fmt::format("seq {} | xargs touch", kFiles));
  let_timestamps_age();
  ForegroundProxy& client = session.add_client();
  NfsCaller nfs(client.endpoint());
  const auto list_long = [&] {
    const auto entries = list(nfs, nfs.root());
    REQUIRE(entries.size() == kFiles);
    CHECK(std::ranges::all_of(entries, [](const ListedEntry& entry) { return entry.attributes.type == NF3REG; }));
    for (size_t i = 0; i < kFiles; i += 100) {
      CHECK(nfs.getattr(find(nfs, entries[i].name)).attributes.fileid == entries[i].file_id);
    }
  };

  const Calls cold = client.calls_during(list_long);
  CAPTURE(cold);
  CHECK(total(cold) <= 10);
  CHECK(client.calls_during(list_long) == Calls{});
}

TEST_CASE("readers that want the same blocks at once share one fetch") {
  Session session(with_link(with_back_off(each_model()), 50ms));
  const std::string content = random_bytes(2 * MiB);
  write_file(session.at_origin("file"), content);
  let_timestamps_age();
  const Endpoint endpoint = session.add_client().endpoint();

  std::vector<std::future<std::string>> readers(4);
  for (auto& reader : readers) {
    reader = std::async(std::launch::async, [&endpoint] {
      NfsCaller nfs(endpoint);
      return open_and_read(nfs, find(nfs, "file"));
    });
  }
  for (auto& reader : readers) CHECK(difference(reader.get(), content) == "");
  CHECK(session.wan().traffic().bytes_down < content.size() + 32 * KiB);
}

TEST_CASE("the cache stays within cache_size while more than that is read and written") {
  constexpr size_t kCacheSize = 8 * MiB;
  Session session(each_model());
  ForegroundProxy& client = session.add_client({{"client.cache_size", std::to_string(kCacheSize)}});
  NfsCaller nfs(client.endpoint());
  const std::string large = random_bytes(2 * kCacheSize);
  write_file(session.at_origin("large"), large);

  CHECK(difference(open_and_read(nfs, find(nfs, "large")), large) == "");
  CHECK(disk_usage(client.folder()) <= kCacheSize);
  for (int i = 0; i < 6; ++i) put(nfs, std::to_string(i), random_bytes(2 * MiB, i));
  CHECK(disk_usage(client.folder()) <= kCacheSize);
  for (int i = 5; i >= 0; --i) {
    CHECK(difference(open_and_read(nfs, find(nfs, std::to_string(i))), random_bytes(2 * MiB, i)) == "");
  }
  CHECK(disk_usage(client.folder()) <= kCacheSize);
}

TEST_CASE("a cache_size of 0 keeps no data") {
  Session session(each_model());
  ForegroundProxy& client = session.add_client({{"client.cache_size", "0"}});
  NfsCaller nfs(client.endpoint());
  const std::string content = random_bytes(4 * MiB);

  CHECK(difference(open_and_read(nfs, put(nfs, "file", content)), content) == "");
  CHECK(disk_usage(client.folder()) < MiB);
}

TEST_CASE("with the cache's disk full, reads and writes go on, the log stays short, and caching resumes later") {
  Session session(with_back_off(each_origin(kPolling)));
  const std::string disk = session.new_folder("small-disk");
  REQUIRE(mount("tmpfs", disk.c_str(), "tmpfs", 0, "size=8m") == 0);
  const std::string content = random_bytes(3 * MiB);
  write_file(session.at_origin("read"), content);
  let_timestamps_age();
  ForegroundProxy& client = session.add_client({{"client.cache_dir", disk + "/cache"}});
  NfsCaller nfs(client.endpoint());
  const FileHandle file = find(nfs, "read");
  const auto read = [&] { REQUIRE(difference(open_and_read(nfs, file), content) == ""); };

  REQUIRE(run({"cp", "/dev/zero", disk + "/filler"}).errors.find("No space left") != std::string::npos);
  read();
  read();
  CHECK(difference(open_and_read(nfs, put(nfs, "written", content)), content) == "");
  CHECK(difference(read_file(session.at_origin("written")), content) == "");

  std::filesystem::remove(disk + "/filler");
  CHECK(eventually([&] { return client.calls_during(read).empty(); }));
  const std::string log = client.process().errors();
  CAPTURE(log);
  CHECK(std::ranges::count(log, '\n') < 10);
}

}  // namespace
}  // namespace tailorfs::lab
