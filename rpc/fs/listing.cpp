#include "rpc/fs/listing.h"

#include "common/base/hash.h"

namespace tailorfs {
namespace {

constexpr uint64_t kSpacing = 256;  // Room for names that collide.
constexpr int64_t kAttributesSize = 4 + 84;

int64_t padded(size_t size) { return static_cast<int64_t>((size + 3) / 4 * 4); }

}  // namespace

Status check_name(std::string_view name) {
  if (name.size() > kMaxNameLength) return Status::name_too_long;
  const bool malformed = name.empty() || name.find_first_of(std::string_view("/\0", 2)) != std::string_view::npos;
  return malformed ? Status::access : Status::ok;  // As knfsd answers.
}

uint64_t name_position(std::string_view name) {
  if (is_dot_or_dot_dot(name)) return name.size() * kSpacing;
  // The top of the range stays free: some kernels take the largest offset for the end.
  constexpr uint64_t kPositions = (uint64_t{1} << 63) / kSpacing - 4;
  return (3 + hash64(name) % kPositions) * kSpacing;
}

uint64_t next_cookie(uint64_t previous_cookie, uint64_t position) { return std::max(position, previous_cookie + 1); }

uint64_t position_of_cookie(uint64_t cookie) { return cookie / kSpacing * kSpacing; }

// Status, the directory's attributes, the verifier, the end of the list and eof.
ListingBudget::ListingBudget(const ReaddirArgs& args)
    : left_(int64_t{std::min(args.max_bytes, kMaxTransfer)} - (4 + kAttributesSize + 8 + 4 + 4)), plus_(args.plus) {}

bool ListingBudget::take(std::string_view name, size_t handle_size) {
  const int64_t plain = 4 + 8 + 4 + padded(name.size()) + 8;
  const int64_t size = plus_ ? plain + kAttributesSize + 4 + 4 + padded(handle_size) : plain;
  if (size > left_) return false;
  left_ -= size;
  return true;
}

}  // namespace tailorfs
