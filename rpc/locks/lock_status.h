#pragma once

#include <string>
#include <vector>

#include "rpc/locks/lock_queue.h"

namespace tailorfs {

// What a proxy reports of locks.
struct LockStatus {
  static constexpr size_t kMostListed = 100;

  struct Listed {
    std::string path;
    Lock lock;
    std::optional<Lock> obstacle;  // Of a waiter, if that is known.
  };
  struct Right {
    std::string path;
    ClientId client = ClientId::none;
  };

  void add(const std::string& path, const LockQueue& queue);
  void add_right(const std::string& path, ClientId client);

  uint64_t held = 0;
  uint64_t waiting = 0;
  uint64_t cached = 0;  // Files whose locks one client decides by itself. The server does not see those.
  // The first of each.
  std::vector<Listed> holders;
  std::vector<Listed> waiters;
  std::vector<Right> rights;
};

}  // namespace tailorfs
