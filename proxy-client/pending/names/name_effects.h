#pragma once

#include "proxy-client/pending/names/local_namespace.h"
#include "proxy-client/pending/names/name_flusher.h"

namespace tailorfs {

// Makes a forecast come true on this machine: the change enters the journal, and the cache shows its effect.
class NameEffects {
 public:
  struct Parts {
    Runtime& runtime;
    MetadataCache& metadata;
    BlockCache& blocks;
    DirtyFiles& dirty;
    NameLog& log;
    NameFlusher& flusher;
    CreateRules& rules;
  };
  using Befores = std::map<Handle, Wcc::Before>;

  explicit NameEffects(Parts parts) : parts_(parts) {}

  // Gives what programs saw of the change's files before it. It does not sync, and fails only if the journal does.
  std::optional<Befores> record(const Caller& caller, const Forecast& forecast);
  // What programs see of a cached file.
  std::optional<Attributes> shown(const Handle& file);

 private:
  bool record_attributes(DelayedName name, RequestId answers);
  bool record_names(DelayedName name, RequestId answers);
  void show(const Forecast& forecast, const DelayedName& name);
  void show_name(const DelayedName& name, const link::EntryRef& place, const MetadataCache::Name& entry,
                 int subdirectories);
  void show_file(const Handle& file, WallTime ctime, const std::function<void(Node&)>& change);

  Parts parts_;
};

}  // namespace tailorfs
