#pragma once

#include "rpc/link/delayed_names.h"

// The calls with which clients share a tree: its write delegations change hands in bulk, and its listings follow the
// changes of others.
namespace tailorfs::link {

// As DELEGATE, but it first recalls the other readers of some of the files.
struct TakeArgs {
  using Reply = DelegateReply;
  static constexpr uint32_t kProcedure = 42;
  static constexpr Feature kNeeds = Feature::tree_rights;
  std::vector<Handle> files;  // At most kMaxDelegated.
  uint32_t needed = 0;        // A program waits for so many of the first, and the server for their readers.
  uint32_t recalling = 0;     // So many of the first, the needed ones among them, are worth a recall.
  Grant wanted = Grant::all;  // Or Grant::write, from a client that delays no names.
};

// The client has nothing delayed on these files, and delays no more. It goes on trusting what it has cached of them.
struct ReturnArgs {
  using Reply = tailorfs::Reply;
  static constexpr uint32_t kProcedure = 43;
  static constexpr Feature kNeeds = Feature::tree_rights;
  std::vector<Handle> files;  // At most kMaxDelegated.
  bool is_for_all = false;    // For every file, whatever the list says.
};

// From the server: another client is reading these files, so flush and return them and the trees that they are in. It
// is a request, and changes no delegation by itself. The answer says that the client has done what it is going to.
struct YieldArgs {
  using Reply = Empty;
  static constexpr uint32_t kProcedure = 66;
  static constexpr Feature kNeeds = Feature::tree_rights;
  std::vector<Handle> files;  // At most kHandlesPerMessage.
};

constexpr size_t kMaxEdits = 4096;
// From this many names on, following a folder's changes is worth a call of its own.
constexpr size_t kLargeFolder = 256;

// What a name in a folder has become.
struct NameEdit {
  std::string name;
  std::optional<Handle> file;  // None if it is gone.
  uint64_t file_id = 0;
};

// Status::bad_cookie means that the server does not know the way between those versions.
struct [[nodiscard]] ChangesReply : Reply {
  std::vector<NameEdit> edits;  // One for each name.
};
// Asks which names differ between two versions of a folder.
struct ChangesArgs {
  using Reply = ChangesReply;
  static constexpr uint32_t kProcedure = 39;
  static constexpr Feature kNeeds = Feature::folder_changes;
  Handle directory;
  Version from = Version::none;
  Version to = Version::none;
};

}  // namespace tailorfs::link
