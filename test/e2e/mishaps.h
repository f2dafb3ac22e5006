#pragma once

#include <csignal>
#include <filesystem>

#include "test/e2e/delaying.h"

namespace tailorfs::lab {

inline void crash(const Mount& mount) {
  const pid_t daemon = mount.pid();
  REQUIRE(kill(daemon, SIGKILL) == 0);
  REQUIRE(eventually([&] { return kill(daemon, 0) != 0; }));
}

// Under whole-file: kills a new client that has synced "new" over the "old" in `file`, and has not stored it.
inline const Mount& crash_with_synced_copy(Session& session) {
  write_file(session.at_origin("file"), "old");
  const Mount& mount = session.add_mount();
  const std::string script = "exec 3<>$0; printf new | dd conv=fsync status=none >&3; echo synced; exec sleep 60";
  const Process writer("writer.log", {"sh", "-ec", script, mount / "file"});
  REQUIRE(eventually([&] { return !writer.output().empty(); }));
  crash(mount);
  REQUIRE(read_file(session.at_origin("file")) == "old");
  return mount;
}

// Under `write_back: all`: makes the file `name` in the root, whose name and content are both delayed.
inline void put_delayed(Session& session, NfsCaller& nfs, const std::string& name, std::string_view content) {
  // The first few changes in a folder go through.
  int folders = 0;
  REQUIRE(eventually([&] {
    const std::string folder = fmt::format("first{}", ++folders);
    return nfs.mkdir(nfs.root(), folder, 0777).status == NFS3_OK && !std::filesystem::exists(session.at_origin(folder));
  }));
  put(nfs, name, content);
  REQUIRE_FALSE(std::filesystem::exists(session.at_origin(name)));
}

}  // namespace tailorfs::lab
