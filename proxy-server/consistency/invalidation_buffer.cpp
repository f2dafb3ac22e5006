#include "proxy-server/consistency/invalidation_buffer.h"

namespace tailorfs {

void InvalidationBuffer::add(const Handle& file, Timestamp now) {
  const auto [entry, is_new] = times_.try_emplace(file, now);
  if (!is_new) queue_.erase(std::exchange(entry->second, now));
  queue_.emplace(now, &entry->first);
  if (queue_.size() > capacity_) drop_oldest();
}

void InvalidationBuffer::drop_oldest() {
  const auto [time, file] = *queue_.begin();
  complete_after_ = time;
  queue_.erase(time);
  times_.erase(Handle(*file));
}

link::GetinvReply InvalidationBuffer::poll(Timestamp applied, Timestamp now) {
  link::GetinvReply reply{.timestamp = now};
  if (applied < complete_after_ || applied > now) {
    queue_.clear();
    times_.clear();
    complete_after_ = now;
    reply.force_invalidate = true;
    return reply;
  }
  while (!queue_.empty() && queue_.begin()->first <= applied) drop_oldest();
  reply.poll_again = queue_.size() > link::kHandlesPerMessage;
  for (const auto& [time, file] : queue_) {
    if (reply.files.size() == link::kHandlesPerMessage) break;
    reply.files.push_back(*file);
    if (reply.poll_again) reply.timestamp = time;
  }
  return reply;
}

}  // namespace tailorfs
