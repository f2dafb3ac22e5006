#pragma once

#include <functional>
#include <unordered_map>

#include "proxy-client/cache/remote.h"

namespace tailorfs {

// Makes pages of listings from the cache. For a large folder it asks the server only about what is in doubt, so that
// one change does not bring the whole listing again.
class CachedListings {
 public:
  struct Parts {
    Runtime& runtime;
    MetadataCache& metadata;
    Remote& remote;
    // Null unless the file's cached state may be shown.
    std::function<const Node*(const Handle&)> readable;
    std::function<bool()> is_offline;
  };

  explicit CachedListings(Parts parts) : parts_(std::move(parts)) {}

  // Call it first for each READDIR.
  void begin(const ReaddirArgs& args);
  // Nothing unless the cache can answer by itself.
  std::optional<ReaddirReply> page(const Caller& caller, const ReaddirArgs& args);
  // Nothing unless that takes much less than fetching the page.
  Task<std::optional<ReaddirReply>> repair_page(Caller caller, ReaddirArgs args);
  // The server has just answered with these attributes of the folder.
  void note_answer(const Handle& folder, const std::optional<Attributes>& attributes);

 private:
  using Asked = std::unordered_map<Handle, FileReply>;
  // POSIX lets a listing miss the changes since its start. So it goes on from the cached names after a recall, for as
  // long as this, and its reader does not wait for the server at each page while others change the folder.
  static constexpr Duration kGoesOnFor = 1s;

  const Node* covering(const Caller& caller, const ReaddirArgs& args);
  bool is_trusted(const Handle& folder);
  std::optional<ReaddirReply> fill(const Caller& caller, const ReaddirArgs& args, const Asked& asked);
  std::optional<std::vector<Handle>> few_in_doubt(const ReaddirArgs& args);

  Parts parts_;
  Expiring<Handle> being_listed_{parts_.runtime, kGoesOnFor, 1024};
};

}  // namespace tailorfs
