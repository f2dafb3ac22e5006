// Proxies whose tables are too large to read at a start.
#include <fcntl.h>
#include <sys/mman.h>

#include <filesystem>
#include <random>

#include "common/base/pack.h"
#include "common/base/unique_fd.h"
#include "common/storage/local_disk.h"
#include "test/e2e/mishaps.h"
#include "test/support/holds.h"

namespace tailorfs::lab {
namespace {

constexpr size_t kMostPagesAtStart = 300;

void add_records(const std::string& folder, const std::string& name, const Table::Batch& records) {
  REQUIRE((*(*open_local_disk(folder))->open_table(name))->apply(records));
}

// `make_key` gets a random number.
Table::Batch many_records(size_t count, const std::string& value, const auto& make_key) {
  std::mt19937_64 random(count);
  Table::Batch records;
  while (records.size() < count) records[make_key(random())] = value;
  return records;
}

std::string filler_key(uint64_t number) { return pack('A', number); }

// The scratch folder may be on tmpfs, whose pages never leave memory.
void put_on_own_disk(const std::string& folder) {
  shell(scratch_folder("disk"),
        fmt::format("truncate -s 200M image; mkfs.ext4 -q -b 4096 image; mount -o loop image {0}; chmod 700 {0}",
                    folder));
}

size_t pages_in_memory(const std::string& path) {
  const UniqueFd file(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  const size_t size = std::filesystem::file_size(path);
  void* const map = mmap(nullptr, size, PROT_READ, MAP_SHARED, file.get(), 0);
  std::vector<unsigned char> pages(size / getpagesize() + 1);
  REQUIRE(mincore(map, size, pages.data()) == 0);
  munmap(map, size);
  return std::ranges::count_if(pages, [](unsigned char page) { return (page & 1) != 0; });
}

size_t pages_read_by_a_run(ForegroundProxy& proxy, const std::string& name) {
  const std::string path = proxy.folder() + "/" + name;
  REQUIRE(std::filesystem::file_size(path) > 10 * kMostPagesAtStart * 4 * KiB);
  shell("/", fmt::format("dd if={} iflag=nocache count=0 status=none", path));
  REQUIRE(pages_in_memory(path) == 0);
  proxy.start();
  proxy.status();
  REQUIRE(proxy.stop() == 0);
  return pages_in_memory(path);
}

TEST_CASE("a server starts without reading its large state") {
  Session session({.consistency = "delegation"});
  ForegroundProxy& server = session.server();
  REQUIRE(server.stop() == 0);
  put_on_own_disk(server.folder());
  const std::string handle(60, 'h');
  const auto minted = [&](uint64_t number) { return pack('m', pack(number) + handle.substr(8)); };
  add_records(server.folder(), "server.mdb", many_records(90'000, pack(handle), minted));
  CHECK(pages_read_by_a_run(server, "server.mdb") < kMostPagesAtStart);
}

TEST_CASE("a client starts without reading its large cache, and looks for stray files only after a crash") {
  Session session({.consistency = "delegation"});
  ForegroundProxy& client = session.add_client();
  REQUIRE(client.stop() == 0);
  put_on_own_disk(client.folder());
  shell(client.folder(), "for folder in 0 1 2 3 4 5 6 7 8 9 a b c d e f; do mkdir -p blocks/$folder; done");
  const auto cached_file = [&](uint64_t id) {
    write_file(fmt::format("{}/blocks/{:x}/{:016x}", client.folder(), id % 16, id), "");
    return pack('f', id);
  };
  client.start();
  REQUIRE(client.stop() == 0);
  add_records(client.folder(), "cache.mdb", many_records(7000, std::string(1900, 'v'), cached_file));

  const std::string stray = client.folder() + "/blocks/f/000000000000000f";
  client.start();
  REQUIRE(eventually([&] {
    client.kill();  // The start has yet to reach the disk, perhaps.
    write_file(stray, "");
    client.start();
    return eventually([&] { return !std::filesystem::exists(stray); }, 1s);
  }));
  REQUIRE(client.stop() == 0);
  CHECK(pages_read_by_a_run(client, "cache.mdb") < kMostPagesAtStart);
}

void damage_each(const std::string& path, const std::string& text) {
  std::string bytes = read_file(path);
  REQUIRE(bytes.find(text) != std::string::npos);
  for (size_t at = bytes.find(text); at != std::string::npos; at = bytes.find(text, at)) bytes[at] ^= 1;
  write_file(path, bytes);
}

TEST_CASE("a client that meets damage deep in its cache says so and stops, and then starts afresh", "[unsanitized]") {
  Session session({.consistency = "delegation", .settings = {{"delegation.lease", "1s"}}});
  shell(session.at_origin(), "mkdir folder; touch folder/cached");
  let_timestamps_age();
  const Mount& mount = session.add_mount();
  const Invocation invocation = mount.invocation();
  const std::string cache_dir = invocation.settings.at("client.cache_dir");
  REQUIRE(shell(mount.path(), "ls folder") == "cached\n");
  REQUIRE(run({"tailorfs", "umount", mount.path()}).status == 0);
  add_records(cache_dir, "cache.mdb", many_records(2000, std::string(200, 'v'), filler_key));
  damage_each(cache_dir + "/cache.mdb", "cached");

  // If the start needs a record next to the damaged one, even the mount fails.
  const std::string second = session.new_folder("second");
  if (run(invocation.command("mount", {second, "--via", "fuse"})).status == 0) {
    CHECK(run({"ls", second + "/folder"}).status != 0);
    output_of({"umount", "--lazy", second});
  }
  REQUIRE(eventually([&] { return static_cast<bool>(open_local_disk(cache_dir)); }));
  CHECK(holds(read_file(cache_dir + "/client.log"), "cache.mdb is damaged: a record fails its checksum; stopping"));

  const Mount third(invocation, session.new_folder("third"));
  CHECK(shell(third.path(), "ls folder") == "cached\n");
}

TEST_CASE("a server whose state is cut off while it runs says so and stops, and then refuses that state",
          "[unsanitized]") {
  Session session({.consistency = "delegation"});
  ForegroundProxy& server = session.server();
  const Mount& mount = session.add_mount();
  std::filesystem::resize_file(server.folder() + "/server.mdb", 8 * KiB);
  const Process maker("mkdir.log", {"mkdir", mount / "folder"});
  CHECK(server.process().wait() == 128 + SIGABRT);
  CHECK(holds(server.process().errors(), "server.mdb is damaged: "));
  CHECK(holds(run(server.invocation().command("server")).errors, "server.mdb is damaged; remove"));
}

TEST_CASE("a server does not take a record for a missing one if it cannot read it, however many come before",
          "[unsanitized]") {
  Session session({.consistency = "delegation"});
  ForegroundProxy& server = session.server();
  REQUIRE(server.stop() == 0);
  Table::Batch ring;
  for (uint64_t place = 0; place < 1000; ++place) ring[pack('q', place)] = pack(uint64_t{1}, place);
  ring[pack('q', uint64_t{999})] = "?";
  ring["n"] = pack(uint64_t{999});
  add_records(server.folder(), "server.mdb", ring);
  server.start();
  const Process maker("mkdir.log", {"mkdir", session.add_mount() / "folder"});
  CHECK(server.process().wait() == 128 + SIGABRT);
  CHECK(holds(server.process().errors(), "a record of kind 'q'"));
}

}  // namespace
}  // namespace tailorfs::lab
