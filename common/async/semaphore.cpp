#include "common/async/semaphore.h"

namespace tailorfs {

// A place in the queue, given up also when its coroutine is cancelled.
class Semaphore::Place {
 public:
  explicit Place(Semaphore& owner) : owner_(owner), place_(owner.queue_.emplace(owner.queue_.end())) {}
  Place(const Place&) = delete;
  ~Place() {
    owner_.queue_.erase(place_);
    owner_.wake_first();
  }
  bool first() const { return place_ == owner_.queue_.begin(); }
  Condition::Waiter wait() { return place_->wait(); }

 private:
  Semaphore& owner_;
  std::list<Condition>::iterator place_;
};

Task<Semaphore::Permit> Semaphore::acquire(uint64_t units) {
  if (!queue_.empty() || !fits(units)) {
    Place place(*this);
    while (!place.first() || !fits(units)) co_await place.wait();
  }
  used_ += units;
  co_return Permit(this, units);
}

void Semaphore::set_capacity(uint64_t capacity) {
  capacity_ = capacity;
  wake_first();
}

void Semaphore::release(uint64_t units) {
  used_ -= units;
  wake_first();
}

void Semaphore::wake_first() {
  if (!queue_.empty()) queue_.front().notify_all();
}

}  // namespace tailorfs
