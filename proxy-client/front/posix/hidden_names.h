#pragma once

#include <functional>
#include <unordered_map>

#include "proxy-client/api/client_file_system.h"

namespace tailorfs {

// Keeps files alive that lose their name while they are open, under a hidden one: NFS's "silly rename". The caller must
// keep other calls on a file away while it is hidden or removed.
class HiddenNames {
 public:
  // `has_opens` is asked about hidden files only.
  HiddenNames(Runtime& runtime, ClientFileSystem& files, std::function<bool(const Handle&)> has_opens)
      : runtime_(runtime), files_(files), has_opens_(std::move(has_opens)) {}

  bool has(const Handle& file) const { return hidden_.contains(file); }
  bool is_name_of(const Handle& file, const Handle& directory, const std::string& name) const;

  // These two stand for a removal of `victim`, and for a rename over it.
  Task<Status> hide(Caller caller, RemoveArgs args, Handle victim);
  Task<Status> replace(Caller caller, RenameArgs args, Handle victim);
  // Removes the file's hidden name, and says whether it had one.
  Task<bool> remove(Handle file);

  // Waits until the hidden names of files without opens have left `directory`.
  Task<void> tidied(Handle directory);
  // The same, after a moment for the releases that may be on their way.
  Task<void> await_late_releases(Handle directory);

 private:
  struct Name {
    Caller remover;
    RemoveArgs entry;
  };

  Name new_name(const Caller& caller, const Handle& directory);
  Task<void> remove_name(Name hidden);
  Task<void> outwait_leaving(Handle directory);

  Runtime& runtime_;
  ClientFileSystem& files_;
  std::function<bool(const Handle&)> has_opens_;
  std::unordered_map<Handle, Name> hidden_;
  Condition removed_;
};

}  // namespace tailorfs
