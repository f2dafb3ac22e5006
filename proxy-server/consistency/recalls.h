#pragma once

#include "proxy-server/consistency/leases.h"

namespace tailorfs {

// Tells holders to stop trusting files: all holders at once, and many files to a call.
class Recalls {
 public:
  explicit Recalls(Leases& leases);

  void send(Holder holder, const Handle& file, bool removed);
  // Whether any holder but `except` may still trust the file.
  bool outstanding(const Handle& file, Holder except = Holder::none) const;
  Task<void> wait(Handle file, Holder except);
  size_t backlog() const { return outstanding_.size(); }
  uint64_t count() const { return count_; }

 private:
  Task<void> dispatch_forever();
  Task<void> deliver(Holder holder, link::RecallArgs recall);

  Leases& leases_;
  std::unordered_multimap<Handle, Holder> outstanding_;
  std::map<Holder, std::vector<link::RecallArgs>> unsent_;
  uint64_t count_ = 0;
  Condition has_unsent_;
  Condition answered_;
  Scope scope_;
};

}  // namespace tailorfs
