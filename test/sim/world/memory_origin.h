#pragma once

#include <map>
#include <memory>
#include <string>

#include "common/async/scope.h"
#include "rpc/fs/file_system.h"
#include "test/sim/world/origin_tree.h"

namespace tailorfs::sim {

// An OriginTree across a LAN, as the proxy server's NFS origin presents it. A call that has been sent takes effect
// even if its caller dies.
class MemoryOrigin {
 public:
  MemoryOrigin(VirtualRuntime& runtime, OriginOptions options);
  ~MemoryOrigin();

  FileSystem& files();
  OriginTree& tree() { return tree_; }

  // Calls wait until `start`. Then a change that was under way and is unsafe to repeat answers Status::interrupted,
  // and any other call is made again. See OriginTree::lose_power.
  void crash(bool lucky = false);
  void start();

  // Stands for a bug in the proxy server, at its next call of this NFS procedure.
  void throw_at_next(std::string procedure) { throws_at_ = std::move(procedure); }

  // How many calls have taken effect or been refused, by NFS procedure.
  uint64_t calls(const std::string& procedure) { return calls_[procedure]; }
  // Notified as each change takes effect, which is when a fault does most harm.
  Condition& changed() { return changed_; }

 private:
  class Stub;

  VirtualRuntime& runtime_;
  OriginOptions options_;
  OriginTree tree_;
  bool running_ = true;
  uint64_t crashes_ = 0;
  Condition started_;
  Condition changed_;
  std::map<std::string, uint64_t> calls_;
  std::string throws_at_;
  std::unique_ptr<Stub> stub_;
};

}  // namespace tailorfs::sim
