#pragma once

#include <cstdint>

namespace tailorfs {

// The simulation plants these to show that its checker catches them. Nothing else can set one.
enum class Bug : uint8_t {
  none,
  skipped_recall,
  cached_crossing_reply,
  unchecked_peer_block,
  sync_stops_at_journal,
  sends_before_journal_sync,
  keeps_returned_grant,
  lock_before_data,
  lock_in_grace,
};
inline Bug planted_bug = Bug::none;

}  // namespace tailorfs
