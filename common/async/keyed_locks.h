#pragma once

#include <cstdint>
#include <memory>
#include <unordered_map>

#include "common/async/semaphore.h"

namespace tailorfs {

// A fair readers-writer lock for each key, which takes memory only while it is in use.
template <class Key>
class KeyedLocks {
 public:
  class [[nodiscard]] Guard {
    friend KeyedLocks;
    std::shared_ptr<Semaphore> lock_;
    Semaphore::Permit permit_;

   public:
    Guard() = default;
    Guard(Guard&&) noexcept = default;
    Guard& operator=(Guard&& other) noexcept {
      permit_ = std::move(other.permit_);  // The permit goes before the lock that it belongs to.
      lock_ = std::move(other.lock_);
      return *this;
    }
  };

  Task<Guard> shared(Key key) { return acquire(std::move(key), 1); }
  Task<Guard> exclusive(Key key) { return acquire(std::move(key), kAll); }
  bool in_use(const Key& key) const { return locks_.contains(key); }

 private:
  static constexpr uint64_t kAll = uint64_t{1} << 32;

  Task<Guard> acquire(Key key, uint64_t units) {
    Guard guard;
    guard.lock_ = find_or_make(key);
    guard.permit_ = co_await guard.lock_->acquire(units);
    co_return guard;
  }

  std::shared_ptr<Semaphore> find_or_make(const Key& key) {
    std::weak_ptr<Semaphore>& slot = locks_[key];
    if (auto lock = slot.lock()) return lock;
    std::shared_ptr<Semaphore> lock(new Semaphore(kAll), [this, key](Semaphore* unused) {
      locks_.erase(key);
      delete unused;
    });
    slot = lock;
    return lock;
  }

  std::unordered_map<Key, std::weak_ptr<Semaphore>> locks_;
};

}  // namespace tailorfs
