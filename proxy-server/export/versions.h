#pragma once

#include <unordered_map>

#include "common/storage/key_value_store.h"
#include "rpc/fs/types.h"

namespace tailorfs {

// Gives each state of a file its own version and ctime, although the origin's timestamps tick only now and then.
//
// A file that we never changed needs no entry: its version is a hash of its size and times, once those are a tick old.
// Each change of ours makes an entry. It is saved only a tick later, when any further change would show in the
// origin's ctime, so a crash can lose a version but never bring one back for other content.
class Versions {
 public:
  // What a change alters. Only `content` makes a new version. The `attributes` are all but size and mtime.
  enum class Change : uint8_t { attributes, mtime, content };
  // How far `make_unique` may move a ctime: far less than a tick.
  static constexpr Duration kUniqueSpread = 100us;

  Versions(Runtime& runtime, KeyValueStore& store);

  // Turns the origin's attributes into those that clients see.
  void present(const Handle& file, Attributes& attributes);
  // The same, right after a change of ours. `before` is what was presented until then, or null for a new file.
  // `ctime` is one that a client has shown already.
  void present_changed(const Handle& file, Attributes& attributes, const Attributes* before, Change change,
                       std::optional<WallTime> ctime = std::nullopt);
  // For a state that cannot be told from its neighbours: nothing cached under it will be used again.
  void make_unique(Attributes& attributes);
  void forget(const Handle& file);

  // A crash of the origin may lose unstable data and leave the file's times as they were. So the version of such data
  // stays out of the store, and is replaced when the origin's verifier changes.
  void set_uncommitted(const Handle& file, bool uncommitted);
  std::vector<Handle> replace_uncommitted();

  // Waits until the entries of committed data have gone to the store.
  Task<void> settle();

 private:
  struct Entry {
    uint64_t stamp = 0;  // Of the origin's attributes.
    Version version = Version::none;
    WallTime ctime;

    static auto fields(auto& self) { return std::tie(self.stamp, self.version, self.ctime); }
  };
  struct Recent {
    Entry entry;
    Instant settles;
    bool uncommitted = false;
  };

  Task<void> settle_forever();

  Runtime& runtime_;
  KeyValueStore& store_;
  std::unordered_map<Handle, Recent> recent_;
  uint64_t unique_count_ = 0;
  Condition recent_changed_;
  Scope scope_;
};

// Equal for equal sizes and times.
uint64_t stamp_of(const Attributes& attributes);

}  // namespace tailorfs
