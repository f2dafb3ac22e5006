#pragma once

#include <coroutine>

namespace tailorfs {

// A node of a circular list, which leaves the list when it is destroyed. A list's head is a node too.
class ListNode {
 public:
  ListNode() = default;
  ListNode(const ListNode&) = delete;
  ListNode& operator=(const ListNode&) = delete;
  ~ListNode() { unlink(); }

  bool alone() const { return next_ == this; }
  ListNode* first() const { return next_; }
  void push_back(ListNode& node);
  void unlink();

 private:
  ListNode* next_ = this;
  ListNode* previous_ = this;
};

class Errand;

// The errand that was current when this was made, or null once that has ended. See errand.h.
class ErrandRef : ListNode {
 public:
  ErrandRef();
  Errand* get() const { return alone() ? nullptr : errand_; }
  void make_current() const;

 private:
  Errand* errand_;
};

// Where coroutines wait for a change: `while (!ready) co_await changed.wait();`. A notified coroutine runs later, from
// `run_ready`, so notifying never re-enters the caller.
class Condition {
 public:
  class [[nodiscard]] Waiter : ListNode {
   public:
    explicit Waiter(Condition& condition) : condition_(condition) {}
    bool await_ready() const noexcept { return false; }
    void await_suspend(std::coroutine_handle<> frame);
    void await_resume() const noexcept {}

   private:
    friend bool run_ready();
    Condition& condition_;
    std::coroutine_handle<> frame_;
    ErrandRef errand_;
  };

  Waiter wait() { return Waiter(*this); }
  void notify_all();

 private:
  ListNode waiters_;
};

// Resumes this thread's notified coroutines, in order, until none is left. Returns whether there were any. For
// whatever drives the thread: the event loop or the simulation.
bool run_ready();

}  // namespace tailorfs
