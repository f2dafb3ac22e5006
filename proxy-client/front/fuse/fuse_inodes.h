#pragma once

#include <map>
#include <set>
#include <string>
#include <unordered_map>
#include <vector>

#include "proxy-client/api/open_copy.h"
#include "proxy-client/front/fuse/page_outs.h"

namespace tailorfs {

// The kernel's number for a file. Never used twice.
using NodeId = uint64_t;
constexpr NodeId kNoNode = 0;
constexpr NodeId kRootNode = 1;

// Which version of a file the kernel's pages belong to. Our own changes pass through those pages, so it follows them.
class PageVersion {
 public:
  bool is(Version version) const { return version != Version::none && version == version_; }
  void reset(Version version);
  // Moves on to the version that a change of ours has made. Replies may come in any order. One that lacks the versions
  // makes the pages' version unknown.
  void follow(const Wcc& change);

 private:
  Version version_ = Version::none;
  std::map<Version, Version> ahead_;  // Changes whose replies came early: the version after, by the version before.
};

struct Inode {
  struct Name {
    NodeId directory = kNoNode;
    std::string name;
    Instant until;  // The kernel uses it without asking until then.
  };

  static constexpr uint64_t kUnknownSize = UINT64_MAX;

  Handle file;
  uint64_t lookups = 0;
  size_t requests = 0;  // That we are working on.
  std::vector<Name> names;

  Attributes newest;         // Of all that we have heard.
  uint64_t shown_size = 0;   // In our last answer.
  uint64_t kernel_size = 0;  // The size that the kernel is known to have, or kUnknownSize.
  uint64_t least_size = 0;   // The kernel's is no smaller, whichever answers it has discarded.
  uint64_t appended_to = 0;  // While writes are queued: where the appends among them will end, at the least.
  WallTime kernel_ctime;
  PageVersion pages;
  PageOuts page_outs;
  // The open whose answer told the kernel to drop the file's old pages. The kernel does that after our answer, so it is
  // sure only at that open's next request. Until then, other opens are told to drop the pages too.
  const void* dropping_pages = nullptr;
  // Where the session holds whole files: the opens that use the kernel's pages. All have the same copy, and the kernel
  // sees the file as that is.
  std::vector<std::shared_ptr<OpenCopy>> copies;
  pid_t checked_for = 0;  // The thread whose lookup has just asked the server, so that its open need not.
  Instant checked;

  // For a directory: every name that the kernel may hold.
  std::map<std::string, NodeId> children;
  Instant names_until;   // The latest `until` among them.
  Instant name_renewed;  // When a lookup last renewed one.
  Instant busy_until;

  void learn(const Attributes& attributes) {
    // Without a timestamp they show another client's delayed changes, which are newer than all that the origin has.
    const Timestamp seen = attributes.seen == Timestamp::none ? newest.seen : attributes.seen;
    if (seen < newest.seen) return;
    newest = attributes;
    newest.seen = seen;
  }
};

// What the kernel holds of our files and names. An inode stays for as long as the kernel counts a lookup of it, which
// it does during any request on it, unless that is abandoned.
class InodeTable {
 public:
  // The root is there from the start, but only this gives it its handle.
  void set_root(const Handle& root);

  Inode* find(NodeId node);
  Inode* find(const Handle& file);
  std::vector<NodeId> all() const;
  NodeId node_of(const Handle& file) const;
  // With those that have been detached.
  std::vector<NodeId> nodes_of(const Handle& file) const;
  // The file that the kernel knows by this name, or an empty handle.
  Handle child(NodeId directory, const std::string& name);
  // The names in `directory` that the kernel may use without asking, at `time` or later.
  std::vector<std::string> names_lent(NodeId directory, Instant time);

  // Counts one lookup.
  NodeId remember(const Handle& file);
  void forget(NodeId node, uint64_t lookups);
  // Leaves the file's inode to those who have it open. The next lookup makes another.
  void detach(const Handle& file);

  void bind(NodeId node, Inode::Name name);
  void unbind(NodeId directory, const std::string& name);
  // For a rename. The kernel keeps the old name's expiry for the new one, and this returns it.
  Instant move(NodeId from_directory, const std::string& from_name, NodeId to_directory, const std::string& to_name);

 private:
  Instant lent_until(NodeId directory, const std::string& name);

  std::unordered_map<NodeId, Inode> inodes_{{kRootNode, Inode()}};
  std::unordered_map<Handle, NodeId> nodes_;
  std::set<std::pair<Handle, NodeId>> detached_;
  NodeId next_node_ = kRootNode + 1;
};

}  // namespace tailorfs
