#pragma once

#include <map>
#include <optional>
#include <set>
#include <string>

#include "rpc/fs/operations.h"
#include "test/sim/world/virtual_runtime.h"

namespace tailorfs::sim {

// Who owns what tests make, unless they say otherwise.
constexpr Credential kOwner{.uid = 1000, .gid = 1000};
constexpr Credential kRoot{.uid = 0, .gid = 0};

// Into its folder and its last name.
std::pair<std::string, std::string> split_path(std::string_view path);

struct OriginOptions {
  Duration delay = 300us;     // The most for each direction of the LAN.
  Duration tick = 4ms;        // Of its timestamps.
  Duration clock_skew{};      // How far its clock is ahead of the proxies'.
  bool long_handles = false;  // 64 bytes, which differ at the end.
  bool terse = false;         // Leaves out all that NFSv3 lets it: wcc data, attributes, handles.
  uint32_t max_write = kMaxTransfer;
  bool squashes_root = false;
  bool fickle = false;  // Leaves out each of the parts that `terse` does, or not, at random.
};

// The files of an NFSv3 server, with knfsd's rules. Operations take no time, and file ids are used again. To call it
// directly is to make a change behind the proxies' backs.
class OriginTree {
 public:
  OriginTree(VirtualRuntime& runtime, OriginOptions options);

  Handle root() const { return handle_of(kRootSerial); }
#define TAILORFS_DECLARE(Args) Args::Reply apply(const Credential& who, const Args& args);
  TAILORFS_OPERATIONS(TAILORFS_DECLARE)
#undef TAILORFS_DECLARE
  // Who a caller from the network is here.
  Credential admit(const Credential& caller) const {
    return options_.squashes_root && caller.uid == 0 ? Credential() : caller;
  }

  // Paths are relative to the root. `put` makes missing folders, and rewrites a file that exists in place.
  std::optional<Handle> find(std::string_view path);
  void put(std::string_view path, std::string content, uint32_t mode = 0644);
  std::optional<std::string> content(std::string_view path);
  std::set<std::string> names_in(std::string_view folder);
  // A line for each file below a folder, with all that two trees should share after the same calls.
  std::string dump(const std::string& folder = "");

  // The verifier changes, and each file loses its uncommitted writes, unless `lucky` lets some files keep them.
  void lose_power(bool lucky);
  // While it is full, whatever needs space fails with ENOSPC.
  void set_full(bool full) { full_ = full; }
  void step_clock(Duration by) { options_.clock_skew += by; }
  // A bug to plant: data is reported stable, and is not.
  void skip_syncs() { skips_syncs_ = true; }

 private:
  using Serial = uint64_t;  // Never used again.
  static constexpr Serial kRootSerial = 1;

  struct Entry {
    Serial node = 0;
    uint64_t cookie = 0;
  };
  struct Saved {
    std::string data;
    WallTime mtime;
    WallTime ctime;
  };
  struct Node {
    Serial serial = 0;
    Attributes attributes;
    std::string data;              // Or a symlink's target.
    std::optional<Saved> on_disk;  // Only while there are uncommitted writes.
    Serial parent = kRootSerial;   // The rest is for directories.
    std::map<std::string, Entry> entries;
    std::map<uint64_t, std::string> names_by_cookie;

    bool is_directory() const { return attributes.type == FileType::directory; }
    Attributes stat() const;
  };

  Handle handle_of(Serial serial) const;
  Node* node_of(const Handle& handle);
  Node* child(const Node& directory, const std::string& name);
  template <class R>
  R describe_file(const Handle& file);
  WallTime now() const;
  void touch(Node& node) const;

  static Status may_change_name(const Credential& who, const Node* directory, const std::string& name);
  Status may_move(const Credential& who, const Node& moved, const Node& to, const Node* replaced);
  Status set_attributes(const Credential& who, Node& node, const NewAttributes& changes);
  Status create_existing(const Credential& who, Node& node, const CreateArgs& args);
  Node& new_node(const Credential& who, FileType type);
  Node& make(std::string_view path, FileType type);
  void attach(Node& directory, const std::string& name, Node& node);
  void detach(Node& directory, const std::string& name);
  void drop_if_unlinked(const Node& node);

  VirtualRuntime& runtime_;
  OriginOptions options_;
  std::map<Serial, Node> nodes_;
  Serial next_serial_ = kRootSerial;
  std::set<uint64_t> free_file_ids_;
  uint64_t next_cookie_ = 3;
  Verifier verifier_{1};
  bool full_ = false;
  bool skips_syncs_ = false;
};

}  // namespace tailorfs::sim
