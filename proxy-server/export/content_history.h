#pragma once

#include "common/storage/key_value_store.h"
#include "proxy-server/export/versions.h"

namespace tailorfs {

// Tells whether a file still has the content that a client saw. What the client saw is a *base*: a version, a size and
// two times.
//
// An equal version proves it, but a crash of ours or a chmod at the origin gives the same content a new version. Size
// and mtime prove nothing, since any writer can put an mtime back. No writer can put a ctime back, but a chmod or a
// rename moves it too. So for each regular file that the session changes, a record lists the versions and ctimes that
// its present content has had. A move of the ctime that nothing else explains counts as new content.
//
// Each method needs the file's lock.
class ContentHistory {
 public:
  // A file as clients see it, and the ctime that the origin gave.
  struct State {
    const Attributes& shown;
    WallTime origin_ctime;
  };

  // `start` is when this run of the server began.
  ContentHistory(KeyValueStore& store, uint64_t epoch, WallTime start);

  // Whether the content is that of `base`, which has the file's present size and mtime.
  bool has_content_of(const Handle& file, const State& now, const Wcc::Before& base);
  // None if a direct writer came last, or if nobody knows.
  ClientId last_writer(const Handle& file, const State& now);

  // After each look, when no change of ours is under way.
  void seen(const Handle& file, const State& now);
  // Before a change of names or attributes, and durable with its intent. It explains the times that the next look
  // finds, after a crash too. It starts a record, so a later change of mode, owner or links at the origin is known for
  // what it is.
  void expect_change(const Handle& file, const State& now, Versions::Change change);
  // While a client is flushing the file, a crash of ours can lose the record of a state that clients have seen.
  void set_flushing(const Handle& file, const State& now, bool is_flushing);
  // The file has lost a name that it had in `base`, and lives on. That explains one move of the ctime since.
  void note_rename(const Handle& file, const State& now, const Wcc::Before& base);
  void written(const Handle& file, const State& now, const Attributes* before, ClientId writer);
  void forget(const Handle& file);

 private:
  // What is known of a file's present content.
  struct Content {
    WallTime since;  // A base with an earlier ctime has other content.
    ClientId writer = ClientId::none;
    std::vector<Version> versions;  // The first, and the latest few.
    std::vector<WallTime> ctimes;   // Likewise. They are the origin's.
    // It is from before this run of the server, so clients may have seen it under a version that is not listed.
    bool is_inherited = false;

    static auto fields(auto& self) {
      return std::tie(self.since, self.writer, self.versions, self.ctimes, self.is_inherited);
    }
  };
  struct Record {
    // Of the last look.
    uint64_t epoch = 0;
    Wcc::Before shown;
    WallTime origin_ctime;
    uint64_t traits = 0;  // A hash of mode, owner and links.

    Content content;
    WallTime latest_shown;  // Of the ctimes that clients have seen, which may come from their own clocks.
    std::optional<Versions::Change> expected;
    bool is_flushing = false;
    // If the last move of the ctime was unexplained, and so may yet turn out to be a rename: the state before it.
    std::optional<Wcc::Before> before_move;

    static auto fields(auto& self) {
      return std::tie(self.epoch, self.shown, self.origin_ctime, self.traits, self.content, self.latest_shown,
                      self.expected, self.is_flushing, self.before_move);
    }
  };

  // The file's record as it is after this look.
  Record current(const Handle& file, const State& now);
  Record follow(Record record, const State& now) const;
  void note_look(Record& record, const State& now) const;
  void save(const Handle& file, const State& now, const Record& record);

  KeyValueStore& store_;
  const uint64_t epoch_;
  const WallTime start_;
  // Until then, the first release may have changed files. It kept no history, and went by size and mtime.
  const WallTime unrecorded_until_;
};

}  // namespace tailorfs
