#include "proxy-client/pending/names/origin_limits.h"

namespace tailorfs {
namespace {

// Below the limits of the file systems that servers run on.
constexpr uint32_t kSafeLinks = 30000;
// What is said without knowing: by nfs-ganesha (the least that POSIX allows), by glibc's pathconf, and by knfsd.
constexpr std::array<uint32_t, 4> kUnknownLinkLimits{0, 8, 127, 255};

bool is_answered(const Reply& reply) { return reply.ok() || reply.status == Status::not_supported; }

}  // namespace

void OriginLimits::take(Instant asked_at, const FsstatReply& space, const PathconfReply& names,
                        const FsinfoReply& info) {
  space_ = space.ok() ? space : FsstatReply();
  names_ = names.ok() ? names : PathconfReply();
  properties_ = info.ok() ? info.properties : 0;
  const bool are_known = is_answered(space) && is_answered(names) && is_answered(info) && !names_.case_insensitive;
  asked_at_ = are_known ? asked_at : Instant::min();
}

// A total of zero is one that the file system does not count.
bool OriginLimits::has_room(uint64_t bytes, uint64_t files) const {
  return (space_.total_bytes == 0 || space_.available_bytes > bytes) &&
         (space_.total_files == 0 || space_.available_files > files);
}

bool OriginLimits::takes_link_to(const Attributes& file) const {
  // Some file systems count no subdirectories.
  if (file.type == FileType::directory && file.links < 2) return !has_refused_link_;
  const uint32_t stated = names_.max_links;
  const bool is_void = std::ranges::count(kUnknownLinkLimits, stated) > 0 || file.links > stated;
  return file.links < (is_void && !has_refused_link_ ? kSafeLinks : std::min(stated, kSafeLinks));
}

}  // namespace tailorfs
