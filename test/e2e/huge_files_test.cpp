// Files of terabytes that hold next to nothing.
#include <fcntl.h>
#include <sys/wait.h>

#include "common/base/unique_fd.h"
#include "test/e2e/mishaps.h"
#include "test/e2e/small_disk.h"
#include "test/support/holds.h"

namespace tailorfs::lab {
namespace {

constexpr uint64_t kHugeSize = 8192 * GiB;

void write_into(const std::string& path, off_t offset, std::string_view data, int flags = 0) {
  UniqueFd file(open(path.c_str(), O_WRONLY | O_CREAT | O_CLOEXEC | flags, 0644));
  REQUIRE(pwrite(file.get(), data.data(), data.size(), offset) == std::ssize(data));
  REQUIRE(close(file.release()) == 0);
}

std::string read_part_of(const std::string& path, off_t offset, size_t size) {
  const UniqueFd file(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  std::string data(size, 0);
  REQUIRE(pread(file.get(), data.data(), size, offset) == std::ssize(data));
  return data;
}

void make_huge(const std::string& path) {
  write_file(path, "start");
  std::filesystem::resize_file(path, kHugeSize);
}

// Whether the client stops reading, which it does not by reaching the end of the file.
bool comes_to_rest(const Proxy& client) {
  const auto has_rested = [&] {
    const uint64_t reads = client.calls("READ");
    return !eventually([&] { return client.calls("READ") != reads; }, 300ms);
  };
  return eventually(has_rested, 5s);
}

TEST_CASE("a conflict in a huge file costs only what is cached and delayed") {
  Session session(delaying());
  make_huge(session.at_origin("image"));
  write_into(session.at_origin("image"), 5 * GiB, "cached");
  let_timestamps_age();
  const Mount& mount = session.add_mount();
  REQUIRE(read_part_of(mount / "image", 5 * GiB, 6) == "cached");
  write_into(mount / "image", 100 * GiB, "mine");
  write_into(session.at_origin("image"), 0, "other");

  // A walk over its blocks would take minutes.
  REQUIRE(holds(run(mount.invocation().command("flush"), 10s).errors, "tailorfs conflicts"));
  const Json conflicts(command(mount, "conflicts", {"--json"}).output);
  const std::string copy = conflicts.text("/0/copy");
  CHECK(std::filesystem::file_size(copy) == kHugeSize);
  CHECK(read_part_of(copy, 5 * GiB, 6) == "cached");
  CHECK(read_part_of(copy, 100 * GiB, 4) == "mine");
  CHECK(conflicts.text("/0/missing/0") == fmt::format("0-{}", 5 * GiB - 1));
  CHECK(conflicts.text("/0/missing/1").ends_with(fmt::format("-{}", 100 * GiB - 1)));
  CHECK(conflicts.text("/0/missing/2") == fmt::format("{}-{}", 100 * GiB + 4, kHugeSize - 1));

  const SmallDisk elsewhere(16 * MiB);
  const std::string moved = elsewhere.path() + "/mine";
  REQUIRE(command(mount, "conflicts", {"--move", conflicts.text("/0/name"), "--to", moved}).status == 0);
  CHECK(std::filesystem::file_size(moved) == kHugeSize);
  CHECK(read_part_of(moved, 5 * GiB, 6) == "cached");
  CHECK(read_part_of(moved, 100 * GiB, 4) == "mine");
}

TEST_CASE("the holes of a stored whole copy are neither compared nor cached") {
  Session session({.consistency = "whole-file"});
  write_file(session.at_origin("image"), "");
  std::filesystem::resize_file(session.at_origin("image"), 128 * MiB);
  const Invocation client = session.new_client();
  Mount mount(client, session.new_folder("mount"));
  Calls calls = mount.calls_during([&] { write_into(mount / "image", 127 * MiB, "end", O_TRUNC); });
  CHECK(calls["DIGEST"] == 0);
  CHECK(read_part_of(session.at_origin("image"), 127 * MiB, 3) == "end");
  REQUIRE(mount.unmount().status == 0);
  CHECK(std::stoul(shell(client.settings.at("client.cache_dir"), "du -sm .")) < 16);
}

TEST_CASE("the fetch of a whole file ends with the program that opened it") {
  Session session(with_link({.consistency = "whole-file", .settings = {{"client.cache_size", "16MiB"}}}));
  make_huge(session.at_origin("image"));
  write_file(session.at_origin("small"), "small");
  const Mount& mount = session.add_mount();
  for (const std::string script : {"exec head -c1 $0", "exec 3<>$0"}) {
    const uint64_t before = mount.calls("READ");
    Process program("program.log", {"sh", "-c", script, mount / "image"});
    REQUIRE(eventually([&] { return mount.calls("READ") > before; }));
    CHECK(program.end(SIGTERM) == 128 + SIGTERM);
    REQUIRE(comes_to_rest(mount));
  }
  write_file(mount / "image", "new");
  CHECK(read_file(session.at_origin("image")) == "new");
}

TEST_CASE("the fetch of a whole file ends with the NFS connection that asked for it") {
  Session session(with_link({.consistency = "whole-file", .settings = {{"client.cache_size", "16MiB"}}}));
  make_huge(session.at_origin("image"));
  ForegroundProxy& client = session.add_client();
  const Endpoint endpoint = client.endpoint();
  const pid_t program = fork();
  if (program == 0) {
    NfsCaller nfs(endpoint);
    _exit(nfs.read(nfs.lookup(nfs.root(), "image").handle, 0, 1).status);
  }
  REQUIRE(eventually([&] { return client.calls("READ") > 1; }));
  REQUIRE(kill(program, SIGKILL) == 0);
  REQUIRE(waitpid(program, nullptr, 0) == program);
  CHECK(comes_to_rest(client));
}

}  // namespace
}  // namespace tailorfs::lab
