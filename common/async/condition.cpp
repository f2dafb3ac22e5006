#include "common/async/condition.h"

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

void Condition::notify_all() {
  while (!waiters_.alone()) ready_list().push_back(*waiters_.first());
}

bool run_ready() {
  ListNode& ready = ready_list();
  const bool any = !ready.alone();
  while (!ready.alone()) {
    auto* waiter = static_cast<Condition::Waiter*>(ready.first());
    waiter->unlink();
    waiter->frame_.resume();
  }
  return any;
}

}  // namespace tailorfs
