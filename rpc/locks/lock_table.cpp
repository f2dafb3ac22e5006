#include "rpc/locks/lock_table.h"

namespace tailorfs {
namespace {

bool have_one_owner(const Lock& one, const Lock& other) {
  return one.owner == other.owner && one.family == other.family;
}

Lock part_of(Lock lock, uint64_t begin, uint64_t end) {
  lock.range = {begin, end};
  return lock;
}

}  // namespace

bool conflicts(const Lock& one, const Lock& other, LockSharing sharing) {
  if (one.owner.client != other.owner.client) {
    if (sharing == LockSharing::one_client) return true;
    if (sharing == LockSharing::one_writer && std::min(one.mode, other.mode) == LockMode::exclusive) return true;
  }
  return one.family == other.family && one.owner != other.owner && one.range.overlaps(other.range) &&
         std::max(one.mode, other.mode) == LockMode::exclusive;
}

std::optional<Lock> LockTable::obstacle_to(const Lock& wanted, LockSharing sharing) const {
  const auto found = std::ranges::find_if(locks_, [&](const Lock& held) { return conflicts(held, wanted, sharing); });
  return found == locks_.end() ? std::nullopt : std::optional(*found);
}

bool LockTable::covers(const Lock& wanted) const {
  uint64_t covered_to = wanted.range.begin;
  for (const Lock& held : locks_) {
    if (have_one_owner(held, wanted) && held.mode >= wanted.mode && held.range.begin <= covered_to)
      covered_to = std::max(covered_to, held.range.end);
  }
  return wanted.mode == LockMode::none || covered_to >= wanted.range.end;
}

bool LockTable::would_split(const Lock& lock) const {
  return std::ranges::any_of(locks_, [&](const Lock& held) {
    if (!have_one_owner(held, lock) || held.mode == lock.mode || !held.range.overlaps(lock.range)) return false;
    const bool keeps_head = held.range.begin < lock.range.begin;
    const bool keeps_tail = held.range.end > lock.range.end;
    return lock.mode == LockMode::none ? keeps_head && keeps_tail : keeps_head || keeps_tail;
  });
}

bool LockTable::set(const Lock& lock) {
  const auto is_own = [&](const Lock& held) { return have_one_owner(held, lock); };
  const auto own_end = std::find_if_not(std::ranges::find_if(locks_, is_own), locks_.end(), is_own);
  // The owner's locks that overlap the range or touch it.
  const auto first = std::find_if(locks_.begin(), own_end,
                                  [&](const Lock& held) { return is_own(held) && held.range.end >= lock.range.begin; });
  const auto last = std::find_if(first, own_end, [&](const Lock& held) { return held.range.begin > lock.range.end; });

  bool is_weaker = false;
  Lock merged = lock;
  std::vector<Lock> parts;
  for (const Lock& held : std::span(first, last)) {
    const auto [begin, end] = held.range;
    is_weaker = is_weaker || (held.mode > lock.mode && held.range.overlaps(lock.range));
    if (held.mode == lock.mode) {
      merged.range = {std::min(merged.range.begin, begin), std::max(merged.range.end, end)};
      continue;
    }
    if (begin < lock.range.begin) parts.push_back(part_of(held, begin, lock.range.begin));
    if (end > lock.range.end) parts.push_back(part_of(held, lock.range.end, end));
  }
  if (lock.mode != LockMode::none) parts.push_back(merged);
  std::ranges::sort(parts, {}, [](const Lock& part) { return part.range.begin; });
  locks_.insert(locks_.erase(first, last), parts.begin(), parts.end());
  return is_weaker;
}

void LockTable::replace(ClientId client, std::span<const Lock> locks) {
  std::erase_if(locks_, [client](const Lock& held) { return held.owner.client == client; });
  for (const Lock& lock : locks) locks_.emplace_back(lock).owner.client = client;
}

}  // namespace tailorfs
