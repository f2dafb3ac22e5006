#pragma once

#include <span>

#include "common/async/expiring.h"
#include "proxy-client/cache/backlog.h"
#include "proxy-client/cache/trust.h"
#include "proxy-client/cache/unlisted_names.h"
#include "proxy-client/cache/use_order.h"
#include "proxy-client/cache/write_grants.h"
#include "proxy-client/link/link.h"

namespace tailorfs {

// All that is cached of one file, but its content and its names.
struct Node {
  struct Access {
    uint64_t credential = 0;  // A hash.
    uint32_t granted = 0;

    static auto fields(auto& self) { return std::tie(self.credential, self.granted); }
  };
  static constexpr uint64_t kWhole = UINT64_MAX;

  std::optional<uint32_t> access_of(const Credential& credential) const;
  void set_access(const Credential& credential, uint32_t granted);
  // About 32 bytes for each name of a directory.
  uint64_t size_of_listing() const;
  // Whether so many of a directory's names are cached that keeping them is worth a call.
  bool has_many_names() const;

  Handle file;
  Attributes attributes;
  Trust trust;
  std::vector<Access> access;  // The origin's answers to ACCESS. A new ctime drops them.
  std::optional<std::string> target;
  // For a directory: its listing is cached in full up to this cookie, or to the end if that is kWhole. All of its
  // cached names belong to the version in `attributes`.
  uint64_t listed_to = 0;
  uint64_t names_weight = 0;
  Handle parent;  // With `name`, where the file was last seen. It may have moved since.
  std::string name;
  uint64_t stamp = 0;

  static auto fields(auto& self) {
    return std::tie(self.file, self.attributes, self.trust, self.access, self.target, self.listed_to, self.names_weight,
                    self.parent, self.name, self.stamp);
  }
};

// Attributes, access answers, symlinks, names and missing names, on disk and within a size.
class MetadataCache {
 public:
  struct Name {
    std::string name;
    bool exists = true;
    std::optional<Handle> file;
    uint64_t file_id = 0;
    bool is_only_looked_up = false;  // No listing has had it, so it may be one that listings leave out.

    bool is_listed() const { return exists && !is_only_looked_up; }
  };
  // Where attributes came from.
  struct Source {
    const Credential& credential;
    Link::Sending sending;
    const Handle* parent = nullptr;
    std::string_view name;
  };

  MetadataCache(Runtime& runtime, KeyValueStore& store, const Link& link, Backlog& backlog, uint64_t capacity);
  Backlog& backlog() { return backlog_; }

  // The pointer holds until the next call.
  const Node* find(const Handle& file);
  bool is_granted(const Node& node) const {
    return node.trust.grant != Grant::none && node.trust.generation == generation_;
  }

  // The node's grant, less a write delegation that has been returned since.
  Grant grant_of(const Node& node) const {
    return writes_.has(node.file) ? node.trust.grant : std::min(node.trust.grant, Grant::read);
  }
  // The same, for a change that may rely on it.
  Grant use_grant(const Node& node) {
    writes_.note_use(node.file);
    return grant_of(node);
  }
  WriteGrants& writes() { return writes_; }
  // It hears of each folder that others may have changed, or that the cache has forgotten.
  void set_observer(std::function<void(const Handle&)> on_unknown_change) {
    on_unknown_change_ = std::move(on_unknown_change);
  }

  // Whether the server has reported no change of the file since it was cached. Its grant may have expired all the same.
  // Such a file may be read offline.
  static bool is_undisputed(const Node& node) { return node.trust.grant != Grant::none; }
  // The age at which the server recalls an unused delegation. A recall at that age is no sign that the file changed.
  void set_expiry(Duration expiry) { expiry_ = expiry; }

  // Keeps the attributes, unless later ones are known. `own_change_from` is the version that a change of ours turned
  // into this one; a directory's names then stay, and the caller must bring them up to date.
  void absorb(const Handle& file, const Attributes& attributes, const Source& source,
              std::optional<Version> own_change_from = std::nullopt);
  void set_trust(const Handle& file, const Trust& trust);
  // Upgrades a grant that still holds, as from read to write. Does nothing if the file was invalidated after `sending`.
  void raise_trust(const Handle& file, Grant grant, const Link::Sending& sending);
  // For a file that this client is making, and holds from its birth.
  Trust trust_in_new(const Handle& file);
  // For a change that is in the backlog. It makes the node if need be, and leaves a directory's names alone.
  void amend(const Handle& file, const std::function<void(Node&)>& change);
  bool has_room() const { return !store_.backlogged(); }
  void set_target(const Handle& file, std::string target);
  // Ends the file's grant. Replies to calls that have been sent already will not grant it again.
  void distrust(const Handle& file);
  void distrust_all();
  // How many grants that has ended.
  uint64_t invalidations() const { return invalidations_; }
  void erase(const Handle& file);

  // Adds or updates names, but only if the directory is cached at `version`. If they are a page of a listing, `listed`
  // is the range of cookies that the page covers.
  void set_names(const Handle& directory, Version version, std::span<const Name> names, ByteRange listed = {});
  // Takes a directory's cached names from one version to the next. Its attributes are then of neither, so `absorb`
  // must follow.
  void advance_names(const Handle& directory, Version from, Version to, std::span<const Name> edits);
  std::optional<Name> find_name(const Node& directory, const std::string& name);
  bool may_be_unlisted(const std::string& name) { return unlisted_.contains(name); }
  // Whether the file, or a folder above it, has a name that listings may leave out. The origin has special rules there:
  // a MKDIR may take a snapshot, for one.
  bool is_in_unlisted(Handle file);
  // In the order of a listing, from a name's position on. Missing names are among them.
  std::vector<Name> names_from(const Handle& directory, uint64_t position, const std::string& name, size_t limit);
  // From the top of the export, as far as it is known.
  std::string path_of(Handle file);
  // The same as handles: the folders from the top down, and then the file itself.
  std::vector<Handle> lineage(const Handle& file);

  // Evicts down to the capacity.
  void trim();
  // About how many files fit.
  uint64_t room_for_files() const;

 private:
  static constexpr size_t kNodesInMemory = 8192;
  static constexpr Duration kTimeInMemory = 1min;
  static constexpr size_t kSlots = 1 << 16;

  Node* load(const Handle& file);
  Node& add(const Handle& file);
  void absorb_content(const Handle& file, const Attributes& attributes);
  bool has_crossed(const Handle& file, const Link::Sending& sending) {
    return sending.number <= std::max(revoked_at(file), all_revoked_at_);
  }
  void save(const Node& node);
  void note_unlisted(const Node& directory, const Name& name);
  void drop_names(Node& node);
  void evict(Node node);
  uint64_t& revoked_at(const Handle& file) { return revoked_at_[std::hash<Handle>()(file) % kSlots]; }

  Runtime& runtime_;
  KeyValueStore& store_;
  const Link& link_;
  Backlog& backlog_;
  uint64_t capacity_;
  UseOrder order_;
  UnlistedNames unlisted_;
  WriteGrants writes_{runtime_};
  std::function<void(const Handle&)> on_unknown_change_ = [](const Handle& /*folder*/) {};
  Expiring<Handle, Node> nodes_{runtime_, kTimeInMemory, kNodesInMemory};  // The store has them too.
  uint64_t generation_;
  Duration expiry_ = kNever;
  // By hash of the file: the number of the link's latest sending when the file was last invalidated. The reply to a
  // call that was sent no later than that grants nothing, since the server may have made it before the invalidation.
  std::vector<uint64_t> revoked_at_;
  uint64_t all_revoked_at_ = 0;
  uint64_t invalidations_ = 0;
};

}  // namespace tailorfs
