#pragma once

#include <map>
#include <unordered_map>

#include "rpc/link/link.h"

namespace tailorfs {

// The files that one client must stop trusting: a circular queue in which a file stands once. An entry leaves only
// when a later poll shows that the client has acted on it, so a lost reply loses nothing.
class InvalidationBuffer {
 public:
  // It knows of no change before `now`. Each timestamp that it is given must be later than the last.
  InvalidationBuffer(size_t capacity, Timestamp now) : capacity_(capacity), complete_after_(now) {}

  void add(const Handle& file, Timestamp now);
  link::GetinvReply poll(Timestamp applied, Timestamp now);
  size_t size() const { return queue_.size(); }

 private:
  void drop_oldest();

  size_t capacity_;
  Timestamp complete_after_;
  std::unordered_map<Handle, Timestamp> times_;
  std::map<Timestamp, const Handle*> queue_;
};

}  // namespace tailorfs
