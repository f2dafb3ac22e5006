#include "common/async/condition.h"

#include "common/async/errand.h"

namespace tailorfs {
namespace {

ListNode& ready_list() {
  thread_local ListNode list;
  return list;
}

}  // namespace

void ListNode::push_back(ListNode& node) {
  node.unlink();
  node.previous_ = previous_;
  node.next_ = this;
  previous_->next_ = &node;
  previous_ = &node;
}

void ListNode::unlink() {
  previous_->next_ = next_;
  next_->previous_ = previous_;
  next_ = previous_ = this;
}

void Condition::Waiter::await_suspend(std::coroutine_handle<> frame) {
  frame_ = frame;
  condition_.waiters_.push_back(*this);
  if (Errand* errand = errand_.get()) errand->suspend();
}

void Condition::notify_all() {
  while (!waiters_.alone()) ready_list().push_back(*waiters_.first());
}

bool run_ready() {
  ListNode& ready = ready_list();
  const bool any = !ready.alone();
  const ErrandRef ours;
  while (!ready.alone()) {
    auto* waiter = static_cast<Condition::Waiter*>(ready.first());
    waiter->unlink();
    waiter->errand_.make_current();
    waiter->frame_.resume();
  }
  ours.make_current();
  return any;
}

}  // namespace tailorfs
