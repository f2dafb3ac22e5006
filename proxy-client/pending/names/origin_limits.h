#pragma once

#include "rpc/fs/operations.h"

namespace tailorfs {

// What the export's own file system has room for. FSSTAT, PATHCONF and FSINFO should say so, but origins refuse some of
// those calls, or fill them with values that stand for "unknown".
class OriginLimits {
 public:
  // If a call has failed, or the origin does not tell names apart as the cache does, the limits are unknown.
  void take(Instant asked_at, const FsstatReply& space, const PathconfReply& names, const FsinfoReply& info);
  bool are_known_since(Instant time) const { return asked_at_ > time; }

  // One of FSINFO's, which a call that went through has shown.
  void note_property(uint32_t property) { shown_properties_ |= property; }
  // The origin has refused a file one more link, so its stated limit counts from now on.
  void note_link_refusal() { has_refused_link_ = true; }

  bool has_room(uint64_t bytes, uint64_t files) const;
  bool has_property(uint32_t property) const { return ((properties_ | shown_properties_) & property) != 0; }
  bool takes_name(const std::string& name) const { return names_.max_name == 0 || name.size() <= names_.max_name; }
  bool takes_link_to(const Attributes& file) const;

 private:
  Instant asked_at_ = Instant::min();
  FsstatReply space_;
  PathconfReply names_;
  uint32_t properties_ = 0;
  uint32_t shown_properties_ = 0;
  bool has_refused_link_ = false;
};

}  // namespace tailorfs
