#pragma once

#include <unordered_set>

#include "rpc/link/link.h"

// Creates, removes, renames, links and changes of attributes that a client has answered itself.
namespace tailorfs::link {

// The most files that a client's delayed changes of names may touch.
constexpr size_t kMaxHeldFiles = 8192;
constexpr size_t kMaxNameChanges = 512;
constexpr size_t kMaxFilesOfChange = 4;
constexpr size_t kMaxStamps = kMaxFilesOfChange * kMaxNameChanges;
constexpr size_t kMaxDelegated = 4096;

// The handle and file id of a file that a client has made. They stay the file's own.
Handle mint_handle(Runtime& runtime);
bool is_minted(const Handle& file);
uint64_t minted_file_id(const Handle& file);
// Marks the file ids of other file systems than the export's own, where a rename or link may be refused.
constexpr uint64_t kForeignFileId = uint64_t{1} << 63;

// A name in a directory, or none.
struct EntryRef {
  Handle directory;
  std::string name;

  bool empty() const { return directory.empty(); }
  bool operator==(const EntryRef&) const = default;
  static auto fields(auto& self) { return std::tie(self.directory, self.name); }
};

// One change, with all that its client took for granted. The server makes it only if that still holds.
struct NameChange {
  enum class Kind : uint8_t {
    touch,  // Nothing is left of it but the new times of directory `file`.
    create,
    remove,
    rename,
    link,
    setattr,
  };
  // A file that loses a name.
  struct Victim {
    Handle file;
    bool goes = false;  // It has no other name.
    Wcc::Before state;  // As the base of a replay.

    static auto fields(auto& self) { return std::tie(self.file, self.goes, self.state); }
  };

  // What a change of attributes replaces. A create has one for as long as no chmod is folded into it. Only its mode
  // counts then: the bits that the umask would take, and that a default ACL was expected to give.
  struct Prior {
    uint32_t mode = 0;
    uint32_t uid = 0;
    uint32_t gid = 0;
    Wcc::Before state;

    static auto fields(auto& self) { return std::tie(self.mode, self.uid, self.gid, self.state); }
  };

  Kind kind = Kind::touch;
  RequestId request;
  Credential credential;
  Handle file;
  EntryRef from;  // The name that `file` loses.
  EntryRef to;    // The name that it gains.
  std::optional<Victim> victim;
  FileType type = FileType::regular;  // Of `file`.
  NewAttributes attributes;
  std::string target;
  std::optional<Prior> prior;

  // Whether its mode is only what the origin was expected to give, so that a default ACL may take bits away.
  bool has_forecast_mode() const { return kind == Kind::create && prior; }
  bool replaces() const { return kind == Kind::rename && victim; }
  // Every file and directory that it alters, once each.
  std::vector<Handle> files() const;
  static auto fields(auto& self) {
    return std::tie(self.kind, self.request, self.credential, self.file, self.from, self.to, self.victim, self.type,
                    self.attributes, self.target, self.prior);
  }
};

// The names and files that some changes use. Two changes whose footprints do not meet may be made in either order.
class Footprint {
 public:
  // One change's, as hashes. Zero is none.
  struct Keys {
    explicit Keys(const NameChange& change);
    std::array<uint64_t, 4> own{};
    std::array<uint64_t, 2> shared{};  // Directories in which only its own names matter.
  };

  void add(const Keys& keys);
  bool meets(const Keys& keys) const;

 private:
  std::unordered_set<uint64_t> own_;
  std::unordered_set<uint64_t> shared_;
};

// There is a side effect for each stamp, with the attributes as the stamp's credential sees them.
struct [[nodiscard]] NamesReply : Reply {
  // One for each change. Status::jukebox: not made yet, so send it again. Status::overtaken: what it took for granted
  // no longer holds.
  std::vector<Status> outcomes;
};
// Makes each change exactly once, after the earlier ones that its footprint meets.
struct NamesArgs {
  using Reply = NamesReply;
  static constexpr uint32_t kProcedure = 40;
  // The times that the client shows, for a file to keep.
  struct Stamp {
    Handle file;
    Credential credential;
    std::optional<WallTime> mtime;  // A regular file gets its own otherwise.
    WallTime ctime;
  };

  std::vector<NameChange> changes;
  std::vector<Stamp> stamps;
};

struct [[nodiscard]] DelegateReply : Reply {
  std::vector<Grant> grants;  // One for each file: what was wanted, or none.
};
// Asks for Grant::all on files that the client holds already. It recalls nobody and never waits.
struct DelegateArgs {
  using Reply = DelegateReply;
  static constexpr uint32_t kProcedure = 41;
  std::vector<Handle> files;
};

}  // namespace tailorfs::link
