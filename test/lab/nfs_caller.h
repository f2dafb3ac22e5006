#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "test/lab/endpoint.h"
#include "test/lab/mount_caller.h"

namespace tailorfs::lab {

struct ListedEntry {
  std::string name;
  uint64_t file_id = 0;
  uint64_t cookie = 0;
  FileHandle handle;  // With READDIRPLUS.
  fattr3 attributes = {};
};

// What an NFSv3 procedure answered. Whatever the answer did not carry is zero or empty.
struct NfsReply {
  nfsstat3 status = NFS3_OK;
  FileHandle handle;
  fattr3 attributes = {};  // Of the object that was read, changed or made.
  wcc_data change = {};    // Of the file that was changed, or the folder that got or lost a name.
  std::string data;        // Of READ and READLINK.
  uint32_t count = 0;      // The bytes written, or the ACCESS bits granted.
  bool eof = false;
  stable_how committed = UNSTABLE;
  std::string verifier;
  std::vector<ListedEntry> entries;
};

sattr3 with_mode(uint32_t mode);
sattr3 with_size(uint64_t size);

// The 22 procedures of NFSv3, on handles. It caches nothing and checks nothing, so each method is exactly one call.
class NfsCaller {
 public:
  // Mounts `endpoint`. Calls carry `user` as both their user and their group.
  explicit NfsCaller(const Endpoint& endpoint, uid_t user = 0);

  const FileHandle& root() const { return root_; }
  RpcConnection& connection() { return connection_; }

  void null();
  NfsReply getattr(FileHandle object);
  NfsReply setattr(FileHandle object, sattr3 attributes, std::optional<nfstime3> guard = {});
  NfsReply lookup(FileHandle folder, std::string name);
  NfsReply access(FileHandle object, uint32_t wanted);
  NfsReply readlink(FileHandle link);
  NfsReply read(FileHandle file, uint64_t offset, uint32_t count);
  NfsReply write(FileHandle file, uint64_t offset, std::string data, stable_how stable = FILE_SYNC);
  NfsReply create(FileHandle folder, std::string name, createmode3 how = GUARDED, sattr3 attributes = with_mode(0644));
  NfsReply create_exclusive(FileHandle folder, std::string name, uint64_t verifier);
  NfsReply mkdir(FileHandle folder, std::string name, uint32_t mode = 0755);
  NfsReply symlink(FileHandle folder, std::string name, std::string target);
  // A socket or a FIFO.
  NfsReply mknod(FileHandle folder, std::string name, ftype3 type);
  NfsReply remove(FileHandle folder, std::string name);
  NfsReply rmdir(FileHandle folder, std::string name);
  NfsReply rename(FileHandle from_folder, std::string from, FileHandle to_folder, std::string to);
  NfsReply link(FileHandle file, FileHandle folder, std::string name);
  NfsReply readdir(FileHandle folder, uint64_t cookie, uint32_t size, std::string_view verifier = {});
  NfsReply readdirplus(FileHandle folder, uint64_t cookie, uint32_t size, std::string_view verifier = {});
  FSSTAT3res fsstat(FileHandle object);
  FSINFO3res fsinfo(FileHandle object);
  PATHCONF3res pathconf(FileHandle object);
  NfsReply commit(FileHandle file);

 private:
  RpcConnection connection_;
  FileHandle root_;
};

}  // namespace tailorfs::lab
