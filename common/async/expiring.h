#pragma once

#include "common/async/runtime.h"
#include "common/base/lru.h"

namespace tailorfs {

// An Lru whose entries also end `lifetime` after they were put or renewed. So its memory follows what is in use, and
// does not creep up to the capacity with keys that nobody asks for again.
template <class Key, class Value = bool>
class Expiring {
 public:
  Expiring(Runtime& runtime, Duration lifetime, size_t capacity)
      : runtime_(runtime), lifetime_(lifetime), entries_(capacity) {}
  Expiring(const Expiring&) = delete;

  // Pointers hold until the next `put`, `erase` or wait.
  Value* find(const Key& key) {
    Entry* entry = entries_.find(key);
    return entry != nullptr && runtime_.now() < entry->until ? &entry->value : nullptr;
  }
  bool contains(const Key& key) { return find(key) != nullptr; }
  // Finds an entry and restarts its lifetime. Unlike `find`, it also revives one that has expired and is not yet freed,
  // so use it only for values that stay correct with age.
  Value* renew(const Key& key) {
    Entry* entry = entries_.find(key);
    if (entry == nullptr) return nullptr;
    entry->until = runtime_.now() + lifetime_;
    return &entry->value;
  }

  Value& put(const Key& key, Value value = {}, size_t weight = 1) {
    if (sweeper_ == nullptr) sweep_later();
    return entries_.put(key, {std::move(value), runtime_.now() + lifetime_}, weight).value;
  }
  void erase(const Key& key) { entries_.erase(key); }

 private:
  struct Entry {
    Value value;
    Instant until;
  };

  void sweep_later() {
    sweeper_ = runtime_.after(lifetime_, [this] {
      entries_.erase_if([now = runtime_.now()](const Entry& entry) { return entry.until <= now; });
      sweeper_.reset();
      if (entries_.size() > 0) sweep_later();
    });
  }

  Runtime& runtime_;
  Duration lifetime_;
  Lru<Key, Entry> entries_;
  std::unique_ptr<Timer> sweeper_;
};

}  // namespace tailorfs
