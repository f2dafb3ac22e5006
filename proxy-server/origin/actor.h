#pragma once

#include "proxy-server/origin/local_tree.h"

namespace tailorfs {

// While it lives, this thread's file operations are the caller's, so that the kernel decides what is allowed. A
// process that cannot take other identities treats every caller as its own user.
class Actor {
 public:
  explicit Actor(const Credential& caller);
  Actor(const Actor&) = delete;
  ~Actor();

  // False if the kernel does not accept the caller's identity. Do nothing for the caller then.
  bool accepted() const { return accepted_; }
  uint32_t uid() const { return credential_.uid; }
  // `rights` is made of R_OK, W_OK and X_OK.
  bool may(const LocalFile& file, int rights) const;

  // Runs `work` with the process's own identity.
  auto as_server(auto work) {
    if (switched_) step_out();
    auto result = work();
    if (switched_) check(step_in(), "an identity that was accepted once is accepted again");
    return result;
  }

 private:
  bool step_in() const;
  static void step_out();

  Credential credential_;
  bool switched_ = false;
  bool accepted_ = true;
};

}  // namespace tailorfs
