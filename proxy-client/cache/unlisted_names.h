#pragma once

#include <string>

#include "common/base/lru.h"

namespace tailorfs {

// The names that an origin may have and leave out of its listings, as file servers do with their folders of snapshots.
// NFSv3 does not say which those are, and asking about every missing name would cost a compiler thousands of round
// trips. So they are the customary ones, and any that the origin has been seen to leave out.
class UnlistedNames {
 public:
  bool contains(const std::string& name);
  void learn(const std::string& name) { seen_.put(name, true); }

 private:
  Lru<std::string, bool> seen_{256};
};

}  // namespace tailorfs
