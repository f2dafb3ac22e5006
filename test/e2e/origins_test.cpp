// What a program meets on a directory, it meets behind nfs-ganesha too, and at the same cost.
#include <cstdlib>

#include "test/e2e/delaying.h"

namespace tailorfs::lab {
namespace {

// Without prefetch, whose calls race with the program's, the counts are exact.
std::map<std::string, Calls> waits_of_programs(Origin origin) {
  const std::string home = scratch_folder("home");
  shell(home, R"(
    mkdir tree; cd tree
    for i in {1..20}; do mkdir $i; echo $i >$i/file.in; ln 1/file.in link$i; done
    printf '%s\n' 'all: $(patsubst %.in,%.out,$(wildcard */*.in))' '%.out: %.in; cp $< $@.new; mv $@.new $@' >Makefile
    cd ..; tar -cf tree.tar tree)");
  SessionOptions options = delaying_names({.consistency = "delegation", .origin = origin});
  options.settings["client.prefetch"] = "none";
  Session session(options);
  shell(session.at_origin(), fmt::format("tar -xf {}/tree.tar; mv tree cold", home));
  let_timestamps_age();
  const Mount& mount = session.add_mount();

  std::map<std::string, Calls> waits;
  const auto count = [&](const std::string& name, const std::string& script) {
    Calls& calls = waits[name] = mount.calls_during([&] { shell(mount.path(), script); });
    for (const char* paced_by_clock : {"FSSTAT", "NAMES", "REPLAY"}) calls.erase(paced_by_clock);
    REQUIRE(flush(mount) == "");
  };
  count("read", "tar -c cold | cksum");
  count("unpack", fmt::format("tar -xf {}/tree.tar", home));
  count("make", "make -C tree");
  count("mail", "cd tree; for i in {1..30}; do echo new >m$i; echo more >>m$((i / 2)); rm -f m$((i / 3)); done");
  count("remove", "rm -r cold tree");
  CHECK(describe_tree(session.at_origin()) == "");
  return waits;
}

TEST_CASE("programs wait for the same calls on a directory and behind nfs-ganesha") {
  const auto on_directory = waits_of_programs(Origin::directory);
  for (auto [program, calls] : waits_of_programs(Origin::ganesha)) {
    INFO(program);
    CHECK(calls == on_directory.at(program));
    CHECK(calls["MKDIR"] <= 1);
  }
}

// Drops ".zfs" from the listings of both servers, as ZFS does. nfs-ganesha makes the system call itself.
constexpr const char* kHidingLibrary = R"(
  #include <dirent.h>
  #include <dlfcn.h>
  #include <string.h>
  #include <sys/syscall.h>
  long syscall(long number, long a, long b, long c, long d, long e, long f) {
    long (*real)(long, ...) = dlsym(RTLD_NEXT, "syscall");
    long size = real(number, a, b, c, d, e, f);
    for (long at = 0; number == SYS_getdents64 && at < size; at += ((struct dirent64*)(b + at))->d_reclen) {
      struct dirent64* entry = (struct dirent64*)(b + at);
      if (strcmp(entry->d_name, ".zfs") != 0) continue;
      long length = entry->d_reclen;
      memmove(entry, (char*)entry + length, size - at - length);
      return size > length ? size - length : syscall(number, a, b, c, d, e, f);
    }
    return size;
  }
  long getdents64(int fd, void* into, size_t size) { return syscall(SYS_getdents64, fd, (long)into, size, 0, 0, 0); }
)";

TEST_CASE("a snapshot can be read after ls, which never shows its folder", "[unsanitized]") {
  SessionOptions options = each_origin("delegation");
  const std::string home = scratch_folder("home");
  write_file(home + "/hide.c", kHidingLibrary);
  shell(home, "cc -D_GNU_SOURCE -shared -fPIC -o hide.so hide.c");
  options.folder = scratch_folder("origin");
  // nfs-ganesha does not cross into a file system that it does not export.
  const bool is_mount = options.origin == Origin::directory;
  shell(options.folder, fmt::format(R"(mkdir .zfs; {}; mkdir -p .zfs/snapshot/daily
                                       echo before >.zfs/snapshot/daily/f; echo now >f)",
                                    is_mount ? "mount -t tmpfs snapshots .zfs" : ":"));
  let_timestamps_age();
  setenv("LD_PRELOAD", (home + "/hide.so").c_str(), 1);
  Session session(delaying_names(options));
  unsetenv("LD_PRELOAD");

  CHECK(shell(session.add_mount().path(), "ls -A; cat .zfs/snapshot/daily/f; ls -A") == "f\nbefore\nf\n");
  CHECK(shell(session.add_mount().path(), "cp .zfs/snapshot/daily/f f; ls -A; ls -A; cat f") == "f\nf\nbefore\n");
  if (is_mount) shell(options.folder, "umount --lazy .zfs");
}

}  // namespace
}  // namespace tailorfs::lab
