#pragma once

#include "proxy-server/stores/stagings.h"
#include "rpc/fs/file_system.h"

namespace tailorfs {

// All that is needed to take a file from one whole state to the next, however far an earlier try has got.
struct RewritePlan {
  struct Piece {
    uint64_t offset = 0;
    uint64_t length = 0;
    std::string data;  // Zeros follow it. With a staging, the data is there instead, at the same offset.

    static auto fields(auto& self) { return std::tie(self.offset, self.length, self.data); }
  };

  Credential credential;
  Handle file;
  uint64_t old_size = 0;
  WallTime old_mtime;
  std::string staging;
  std::vector<Staging::Checksum> checksums;  // Of its blocks.
  std::vector<Piece> pieces;                 // Ascending.
  // An append has neither.
  std::optional<uint64_t> size;
  std::optional<WallTime> mtime;

  static auto fields(auto& self) {
    return std::tie(self.credential, self.file, self.old_size, self.old_mtime, self.staging, self.checksums,
                    self.pieces, self.size, self.mtime);
  }
};

// Carries out a plan at the origin, and keeps what it overwrites, so that a refusal halfway can be taken back.
class Rewrite {
 public:
  // `is_first` says that no earlier try can have touched the file.
  Rewrite(FileSystem& origin, Stagings& stagings, const RewritePlan& plan, Stagings::Pointer staged, bool is_first);

  // Both leave the file committed if they succeed, and may be repeated.
  Task<Status> apply();
  Task<bool> undo();

  // For a plan that a crash left open: whether the file's present state is surely another writer's work.
  Task<bool> is_overtaken(Attributes now);

 private:
  Task<bool> may_have_appended(uint64_t size);
  Task<bool> may_have_stored(uint64_t size);
  Task<Result<Bytes>> data_of(const RewritePlan::Piece* piece, ByteRange range);
  Task<Status> overwrite(uint64_t offset, Bytes data);
  Task<Status> restore(ByteRange range);
  Task<ReadReply> read(ByteRange range);
  Task<Status> write(uint64_t offset, Bytes data);
  Task<Status> finish(std::optional<uint64_t> size, std::optional<WallTime> mtime);

  FileSystem& origin_;
  Stagings& stagings_;
  const RewritePlan& plan_;
  const Caller caller_;
  Stagings::Pointer staged_;
  bool can_undo_;
  Stagings::Pointer old_data_;
  std::map<uint64_t, uint64_t> saved_;  // The ranges in `old_data_`, from begin to end.
  std::set<Verifier> verifiers_;        // Since the last commit.
};

}  // namespace tailorfs
