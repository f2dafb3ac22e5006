#pragma once

#include "common/async/expiring.h"
#include "rpc/fs/types.h"

namespace tailorfs {

// Knows the files that clients fight over, which are cheaper without delegations.
//
// Conflicts over a file that follow each other within `kPause` are a streak. One that is long enough stops delegations
// for as long again. Readers get more patience, since changes come in bursts, as when a lock changes hands, and a
// needless recall costs them one call, where having no delegation costs one for each access.
class Contention {
 public:
  explicit Contention(Runtime& runtime) : streaks_(runtime, kPause, kMostFiles) {}

  void note_conflict(const Handle& file) { streaks_.put(file, std::min(streak_of(file) + 1, kStreakThatStopsReaders)); }
  bool stops_writers(const Handle& file) { return streak_of(file) >= kStreakThatStopsWriters; }
  bool stops_readers(const Handle& file) { return streak_of(file) >= kStreakThatStopsReaders; }

 private:
  static constexpr Duration kPause = 3s;
  static constexpr uint32_t kStreakThatStopsWriters = 2;
  static constexpr uint32_t kStreakThatStopsReaders = 5;
  static constexpr size_t kMostFiles = 65536;

  uint32_t streak_of(const Handle& file) {
    const uint32_t* streak = streaks_.find(file);
    return streak == nullptr ? 0 : *streak;
  }

  Expiring<Handle, uint32_t> streaks_;
};

}  // namespace tailorfs
