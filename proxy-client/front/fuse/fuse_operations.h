#pragma once

#include <string>

#include "proxy-client/api/client_file_system.h"
#include "proxy-client/front/fuse/fuse_inodes.h"
#include "proxy-client/front/fuse/fuse_invalidator.h"
#include "proxy-client/front/fuse/fuse_request.h"
#include "proxy-client/front/posix/open_files.h"

namespace tailorfs {

// The inode that a request is about.
struct FuseNode {
  NodeId id = kNoNode;
  Handle file;
};

// What each FUSE request does. An operation either answers its request, or returns the errno to answer with.
//
// The kernel walks paths through its own cache, so an open may arrive at a file that no longer has that name, or with
// an old size. Such an open is answered with ESTALE, upon which the kernel walks again, once, asking for every name.
class FuseOperations {
 public:
  // `shared` says that the mount is open to all users.
  FuseOperations(EventLoop& loop, ClientFileSystem& files, bool shared);

  FuseInvalidator& invalidator() { return invalidator_; }
  InodeTable& inodes() { return inodes_; }
  OpenFiles& open_files() { return open_files_; }
  uint64_t uncommitted_bytes() const { return open_files_.uncommitted_bytes(); }
  void set_mount_id(std::optional<uint64_t> id) { mount_id_ = id; }
  // The thread has been told ESTALE, so its next lookups must not trust the cache.
  void expect_second_walk(pid_t thread);

  // Names, in fuse_names.cpp.
  Task<Errno> lookup(FuseRequest& request, FuseNode directory, std::string name);
  Task<Errno> make(FuseRequest& request, FuseNode directory, CreateArgs args);
  Task<Errno> link(FuseRequest& request, FuseNode directory, std::string name, FuseNode linked);
  Task<Errno> remove(FuseRequest& request, FuseNode directory, std::string name, bool is_directory);
  Task<Errno> rename(FuseRequest& request, FuseNode from, std::string from_name, FuseNode to, std::string to_name);
  Task<Errno> readdir(FuseRequest& request, FuseNode directory, size_t size, off_t cookie);

  // Opens, in fuse_opens.cpp.
  Task<Errno> open(FuseRequest& request, FuseNode node, int flags);
  Task<Errno> create(FuseRequest& request, FuseNode directory, CreateArgs args, int flags);
  Task<Errno> opendir(FuseRequest& request, FuseNode node);
  Task<Errno> access(FuseRequest& request, FuseNode node, int mask);
  void release(NodeId node, OpenFile& open);

  // Attributes and content, in fuse_operations.cpp.
  Task<Errno> getattr(FuseRequest& request, FuseNode node);
  Task<Errno> setattr(FuseRequest& request, FuseNode node, NewAttributes changes, OpenFile* open);
  Task<Errno> readlink(FuseRequest& request, FuseNode node);
  Task<Errno> statfs(FuseRequest& request, FuseNode node);
  Task<Errno> read(FuseRequest& request, FuseNode node, OpenFile* open, off_t offset, size_t size);
  Task<Errno> write(FuseRequest& request, FuseNode node, OpenFile* open, off_t offset, Bytes data, int flags);
  Task<Errno> page_out(FuseRequest& request, FuseNode node, OpenFile* open, off_t offset, Bytes data);
  Task<Errno> sync(FuseRequest& request, FuseNode node, OpenFile* open);
  Task<Errno> flush(FuseRequest& request, FuseNode node, OpenFile* open);

 private:
  // The longest pause between two requests of one walk.
  static constexpr Duration kWalkPause = 1s;

  struct SecondWalk {
    Use use = Use::open;
    bool of_open = false;
  };
  struct Presented {
    struct stat attributes{};
    double lifetime = 0;
  };

  // Attributes as the kernel is about to get them.
  Presented present(const FuseRequest& request, const FuseNode& node, Attributes attributes);
  bool has_old_pages(const Inode& inode) const;
  void on_change(const Handle& file, const Wcc& change);
  void note_used(NodeId node, const OpenFile& open);
  // No offset means an append.
  Task<Errno> take_write(FuseRequest& request, FuseNode node, OpenFile* open, std::optional<off_t> offset, Bytes data);
  bool has_other_descriptors(const FuseRequest& request, const OpenFile& open) const;
  Task<bool> is_kernel_clearing_set_id(Caller caller, SetattrArgs args, uint32_t mode);

  Duration name_lifetime(const FuseRequest& request, const FuseNode& directory);
  // Counts a lookup, which must be forgotten if the entry does not reach the kernel.
  fuse_entry_param enter(const FuseRequest& request, const FuseNode& directory, const std::string& name,
                         const DescribedFile& named);
  Errno answer_entry(FuseRequest& request, const fuse_entry_param& entry);

  Errno walk_again(FuseRequest& request, Use use);
  Task<Errno> revalidate(FuseRequest& request, FuseNode node, bool needs_size);
  Task<bool> names_hold(Caller caller, FuseNode node, std::vector<Inode::Name> names);
  Task<Errno> permit_and_start(FuseRequest& request, OpenFile* open, int flags);
  Task<Errno> open_existing(FuseRequest& request, FuseNode directory, std::string name, int flags);
  Errno answer_create(FuseRequest& request, const fuse_entry_param& entry, OpenFile& open, int flags);
  fuse_file_info describe_open(const FuseRequest& request, NodeId node, OpenFile& open, int flags);

  Runtime& runtime_;
  ClientFileSystem& files_;
  const bool shared_;
  std::optional<uint64_t> mount_id_;
  InodeTable inodes_;
  std::unordered_map<const OpenFile*, pid_t> openers_;  // Of writable copies.
  Expiring<pid_t, SecondWalk> second_walks_{runtime_, kWalkPause, 4096};
  OpenFiles open_files_;
  FuseInvalidator invalidator_;
};

}  // namespace tailorfs
