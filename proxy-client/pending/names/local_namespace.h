#pragma once

#include "proxy-client/fetch/cached_files.h"
#include "proxy-client/pending/data/dirty_files.h"
#include "proxy-client/pending/names/create_rules.h"
#include "rpc/link/delayed_names.h"

namespace tailorfs {

// The answer that the origin would give.
struct Forecast {
  Status status = Status::ok;
  std::optional<link::NameChange> change;  // None if nothing changes.
  Attributes made;                         // For a create, but for the version and the ctime.
  Handle existing;                         // For a create that finds its file.
};

// Tells from the cache what the origin would answer to one caller, and gives nothing unless that is certain. Origins
// differ in their errors, so it foretells only those on which all agree.
class LocalNamespace {
 public:
  struct Parts {
    Runtime& runtime;
    CachedFiles& cache;
    MetadataCache& metadata;
    DirtyFiles& dirty;
    CreateRules& rules;
  };

  // `has_space` says whether the origin is far from full.
  LocalNamespace(Parts parts, const Credential& who, bool has_space);

  // Call it before a change in the folder. If no create has shown what becomes of modes there, it looks for a hint.
  void study(const Handle& folder);
  std::optional<Forecast> foretell(const CreateArgs& args);
  std::optional<Forecast> foretell(const RemoveArgs& args);
  std::optional<Forecast> foretell(const RenameArgs& args);
  std::optional<Forecast> foretell(const LinkArgs& args);
  std::optional<Forecast> foretell(const SetattrArgs& args);

 private:
  // A name that the caller may change, and the file that has it.
  struct Slot {
    Node directory;
    std::optional<Node> file;
  };

  std::optional<Node> known(const Handle& file);
  std::optional<Slot> slot(const Handle& directory, const std::string& name);
  std::optional<Forecast> create_existing(const CreateArgs& args, const Node& file);
  std::optional<uint32_t> new_mode(const CreateArgs& args);
  bool may_add(const std::string& name) const;
  bool may_gain_link(const Attributes& file) const;
  bool may_take(const Slot& slot) const;
  bool may_move_directory(const Slot& from, const Slot& to);
  bool may_set(const Attributes& file, const NewAttributes& changes) const;
  bool is_child(const Node& directory, const Node& parent);
  std::optional<bool> is_empty(const Node& directory);
  std::optional<link::NameChange::Victim> victim(const Node& file);
  link::NameChange change(link::NameChange::Kind kind, const Node& file) const;

  Parts parts_;
  Credential who_;
  std::optional<CreateRules::Identity> identity_;
  bool has_space_;
};

// What ACCESS gives a file's owner, or root.
uint32_t owner_access(const CreateRules::Identity& who, const Attributes& file);

}  // namespace tailorfs
