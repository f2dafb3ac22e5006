#pragma once

#include <cstdint>
#include <string_view>

#include "rpc/fs/operations.h"

// Rules for names and listings that both proxies share.
namespace tailorfs {

inline bool is_dot_or_dot_dot(std::string_view name) { return name == "." || name == ".."; }

// Why `name` cannot be one component of a path, or `ok`.
Status check_name(std::string_view name);

// A listing is sorted by (name_position, name). An entry's cookie depends on its name alone, so a reader keeps its
// place whatever else is added or removed, and either proxy can compute it.
uint64_t name_position(std::string_view name);
// Nonzero and below 2^63. Names that share a position get the cookies right after it.
uint64_t next_cookie(uint64_t previous_cookie, uint64_t position);
// The position from which to number entries again, to find those after `cookie`.
uint64_t position_of_cookie(uint64_t cookie);

// Fills a reply up to the size that the caller allows.
class ListingBudget {
 public:
  explicit ListingBudget(const ReaddirArgs& args);
  // Counts an entry, at the largest that it can be, if it fits.
  bool take(std::string_view name, size_t handle_size = Handle::kMaxSize);

 private:
  int64_t left_;
  bool plus_;
};

}  // namespace tailorfs
