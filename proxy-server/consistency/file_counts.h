#pragma once

#include <memory>
#include <unordered_map>

#include "rpc/fs/types.h"

namespace tailorfs {

// How many calls of some kind are under way on each file.
class FileCounts {
 public:
  // The call counts for as long as the result lives.
  std::shared_ptr<void> add(const Handle& file) {
    ++counts_[file];
    return {nullptr, [this, file](void* /*nothing*/) {
              if (--counts_.at(file) == 0) counts_.erase(file);
            }};
  }

  uint32_t of(const Handle& file) const {
    const auto found = counts_.find(file);
    return found == counts_.end() ? 0 : found->second;
  }

 private:
  std::unordered_map<Handle, uint32_t> counts_;
};

}  // namespace tailorfs
