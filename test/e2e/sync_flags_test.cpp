// Writes that ask to be stable by a flag, in each of the ways that Linux has for it.
#include <fcntl.h>
#include <sys/mount.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/wait.h>
// Before glibc 2.36, <sys/mount.h> cannot follow this, also in another source of the group.
#include <linux/aio_abi.h>

#include "common/base/unique_fd.h"
#include "test/e2e/mishaps.h"
#include "test/lab/library.h"

namespace tailorfs::lab {
namespace {

constexpr size_t kSyncedRecord = 4096;

struct SyncedWay {
  std::string name;
  int open_flags = 0;
  int call_flags = 0;
  bool is_asynchronous = false;
};

// The first three take different paths through the kernel and the client.
const std::vector<SyncedWay>& synced_ways() {
  static const std::vector<SyncedWay> ways{
      {"append-sync", O_APPEND | O_SYNC},
      {"aio-direct-rwf-dsync", O_DIRECT, RWF_DSYNC, true},
      {"sync", O_SYNC},
      {"append-dsync", O_APPEND | O_DSYNC},
      {"append-rwf-sync", O_APPEND, RWF_SYNC},
      {"direct-dsync", O_DIRECT | O_DSYNC},
      {"rwf-dsync", 0, RWF_DSYNC},
      {"aio-dsync", O_DSYNC, 0, true},
      {"aio-direct-dsync", O_DIRECT | O_DSYNC, 0, true},
  };
  return ways;
}

int64_t submit_and_reap(int fd, const iovec& data, int flags) {
  static aio_context_t context = 0;
  if (context == 0) check_call(syscall(SYS_io_setup, 1, &context), "io_setup");
  iocb request{};
  request.aio_lio_opcode = IOCB_CMD_PWRITE;
  request.aio_rw_flags = flags;
  request.aio_fildes = fd;
  request.aio_buf = reinterpret_cast<uint64_t>(data.iov_base);
  request.aio_nbytes = data.iov_len;
  iocb* requests = &request;
  check_call(syscall(SYS_io_submit, context, 1, &requests), "io_submit");
  io_event done{};
  check_call(syscall(SYS_io_getevents, context, 1, 1, &done, nullptr), "io_getevents");
  return done.res;
}

// Over the start of the file, unless it appends.
int64_t write_record(const SyncedWay& way, int fd) {
  alignas(kSyncedRecord) std::array<char, kSyncedRecord> record{};
  record.fill('n');
  const iovec data{record.data(), record.size()};
  return way.is_asynchronous ? submit_and_reap(fd, data, way.call_flags) : pwritev2(fd, &data, 1, 0, way.call_flags);
}

SessionOptions each_way_to_keep_writes() {
  const std::string mode = GENERATE("none", "data", "all", "whole-file");
  UNSCOPED_INFO(mode);
  if (mode == "whole-file") return {.consistency = mode};
  return delaying({{"client.write_back", mode}});
}

TEST_CASE("a write that a flag asks to be stable outlasts a kill that follows at once") {
  Session session(with_link(each_way_to_keep_writes(), 10ms));
  const std::string old(kSyncedRecord, 'o');
  const std::string fresh(kSyncedRecord, 'n');
  const auto ways = std::span(synced_ways()).first(3);
  for (const SyncedWay& way : ways) write_file(session.at_origin(way.name), old);
  const Invocation client = session.new_client();
  for (const SyncedWay& way : ways) {
    INFO(way.name);
    const Mount mount(client, session.new_folder("mount"));
    const pid_t daemon = mount.pid();
    const UniqueFd file(open((mount / way.name).c_str(), O_WRONLY | O_CLOEXEC | way.open_flags));
    REQUIRE(write_record(way, file.get()) == kSyncedRecord);
    REQUIRE(kill(daemon, SIGKILL) == 0);
    session.wan().cut(netem::Relay::Cut::reset);
    REQUIRE(eventually([&] { return kill(daemon, 0) != 0; }));
    session.wan().restore();
  }
  const Mount mount(client, session.new_folder("mount"));
  CHECK(flush(mount) == "");
  for (const SyncedWay& way : ways) {
    const std::string expected = (way.open_flags & O_APPEND) != 0 ? old + fresh : fresh;
    INFO(way.name);
    CHECK(difference(read_file(session.at_origin(way.name)), expected) == "");
  }
}

TEST_CASE("a write that a flag asks to be stable costs one call, and is at the origin when it returns") {
  Session session(with_link({.consistency = "delegation"}, 10ms));
  for (const SyncedWay& way : synced_ways()) write_file(session.at_origin(way.name), std::string(kSyncedRecord, 'o'));
  const Mount& mount = session.add_mount();
  const Library library(session.new_client());
  for (const SyncedWay& way : synced_ways()) {
    INFO(way.name);
    const UniqueFd file(open((mount / way.name).c_str(), O_WRONLY | O_CLOEXEC | way.open_flags));
    Calls calls = mount.calls_during([&] {
      for (int i = 0; i < 3; ++i) {
        REQUIRE(write_record(way, file.get()) == kSyncedRecord);
        CHECK(read_file(session.at_origin(way.name)).ends_with('n'));
      }
    });
    CHECK(calls["WRITE"] + calls["COMMIT"] == 3);

    if (way.call_flags != 0 || way.is_asynchronous || (way.open_flags & O_DIRECT) != 0)
      continue;  // It has none of these.
    const int fd = library.open("by-library-" + way.name, O_WRONLY | O_CREAT | way.open_flags);
    REQUIRE(tailorfs_write(library, fd, "record", 6) == 6);
    CHECK(read_file(session.at_origin("by-library-" + way.name)) == "record");
  }
}

TEST_CASE("a writer that is killed while its append waits to be stable holds up nobody") {
  Session session(with_link(delaying()));
  write_file(session.at_origin("log"), "");
  const Mount& mount = session.add_mount();
  write_file(mount / "delayed", "old");
  const UniqueFd delayed(open((mount / "delayed").c_str(), O_WRONLY | O_CLOEXEC));
  const std::string path = mount / "log";
  const pid_t writer = fork();
  if (writer == 0) {
    const int log = open(path.c_str(), O_WRONLY | O_APPEND | O_SYNC | O_CLOEXEC);
    _exit(raise(SIGSTOP) == 0 && write(log, "x", 1) == 1 ? 0 : 1);
  }
  REQUIRE(waitpid(writer, nullptr, WUNTRACED) == writer);
  session.wan().cut(netem::Relay::Cut::silent);
  const uint64_t writes = mount.calls("WRITE");
  REQUIRE(kill(writer, SIGCONT) == 0);
  CHECK(eventually([&] { return mount.calls("WRITE") > writes; }));
  REQUIRE(kill(writer, SIGKILL) == 0);
  int status = 0;
  REQUIRE(waitpid(writer, &status, 0) == writer);
  CHECK(exit_status(status) == 128 + SIGKILL);
  CHECK(write(delayed.get(), "new", 3) == 3);
  session.wan().restore();
}

}  // namespace
}  // namespace tailorfs::lab
