#pragma once

#include "common/storage/key_value_store.h"
#include "rpc/fs/types.h"

namespace tailorfs {

// The one test of whether a file still has the content that a delayed change or a store was made on: its base.
//
// The version proves it, but versions are lost in a crash. Size and mtime prove nothing, since any writer can put an
// mtime back. No writer can put a ctime back, but a chmod or a rename moves it too. So for each regular file that the
// session changes, a record says since when it has had its content, and who wrote that. A move of the ctime that
// nothing else explains counts as new content.
//
// Each method needs the file's lock.
class ContentHistory {
 public:
  // A file as clients see it, and the ctime that the origin gave.
  struct State {
    const Attributes& shown;
    WallTime origin_ctime;
  };

  // `unrecorded_until` counts if `store` has no history yet: until then, the first release may have changed files.
  ContentHistory(KeyValueStore& store, WallTime unrecorded_until);

  // Whether nobody but `client` has changed the content since `base`.
  bool is_unchanged(const Handle& file, const State& now, const Wcc::Before& base, ClientId client);

  // After each look, when no change of ours is under way.
  void seen(const Handle& file, const State& now);
  // Before a change of names or attributes, and durable with its intent. It explains the times that the next look
  // finds, after a crash too. It starts a record, so a later change of mode, owner or links at the origin is known for
  // what it is.
  void expect_change(const Handle& file, const State& now);
  // The file has lost a name at the origin and lives on, which explains the last move of its ctime.
  void note_rename(const Handle& file, const State& now);
  void written(const Handle& file, const State& now, const Attributes* before, ClientId writer);
  void forget(const Handle& file);

 private:
  struct Record {
    uint64_t size = 0;
    WallTime mtime;
    WallTime origin_ctime;
    uint64_t traits = 0;  // A hash of mode, owner and links.
    WallTime since;       // A base with an earlier ctime has other content.
    ClientId writer = ClientId::none;
    std::optional<WallTime> unexplained;  // The last move of the ctime alone. It counts as a write.
    bool expects_change = false;
    Version version = Version::none;  // Under which clients first saw this content.
    WallTime latest_shown;            // Of the ctimes that clients have seen, which may come from their own clocks.

    bool operator==(const Record&) const = default;
    static auto fields(auto& self) {
      return std::tie(self.size, self.mtime, self.origin_ctime, self.traits, self.since, self.writer, self.unexplained,
                      self.expects_change, self.version, self.latest_shown);
    }
  };

  std::optional<Record> load(const Handle& file);
  void save(const Handle& file, const State& now, const Record& record);
  static Record follow(const std::optional<Record>& last, const State& now);

  KeyValueStore& store_;
  const WallTime unrecorded_until_;
};

}  // namespace tailorfs
