#pragma once

#include <cstdint>
#include <list>
#include <utility>

#include "common/async/condition.h"
#include "common/async/task.h"

namespace tailorfs {

// Hands out units of a capacity, first come first served. A request for more than the capacity is granted once nobody
// else holds any. The semaphore must outlive its permits.
class Semaphore {
 public:
  class [[nodiscard]] Permit {
   public:
    Permit() = default;
    Permit(Permit&& other) noexcept : owner_(std::exchange(other.owner_, nullptr)), units_(other.units_) {}
    Permit& operator=(Permit other) noexcept {
      std::swap(owner_, other.owner_);
      std::swap(units_, other.units_);
      return *this;
    }
    ~Permit() {
      if (owner_ != nullptr) owner_->release(units_);
    }

   private:
    friend Semaphore;
    Permit(Semaphore* owner, uint64_t units) : owner_(owner), units_(units) {}
    Semaphore* owner_ = nullptr;
    uint64_t units_ = 0;
  };

  explicit Semaphore(uint64_t capacity) : capacity_(capacity) {}

  Task<Permit> acquire(uint64_t units = 1);
  void set_capacity(uint64_t capacity);
  uint64_t capacity() const { return capacity_; }
  uint64_t used() const { return used_; }
  bool idle() const { return used_ == 0 && queue_.empty(); }

 private:
  class Place;
  bool fits(uint64_t units) const { return used_ == 0 || used_ + units <= capacity_; }
  void release(uint64_t units);
  void wake_first();

  uint64_t capacity_;
  uint64_t used_ = 0;
  std::list<Condition> queue_;
};

}  // namespace tailorfs
