#pragma once

#include "proxy-server/export/origin_writer.h"
#include "proxy-server/stores/stagings.h"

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
//
// Where the new content has holes, the old must become zeros. NFSv3 can neither find holes nor punch them, so that
// takes a read of each. If a plan keeps nothing of the old content and is nearly all holes, the file is emptied
// instead. That cannot be taken back, so it comes only after the origin has taken the new data and size once.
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
  bool may_have_given(uint64_t size) const;
  Task<bool> may_have_appended(uint64_t size);
  Task<bool> may_have_stored(uint64_t size);
  Task<Result<Bytes>> data_of(const RewritePlan::Piece* piece, ByteRange range);
  Task<void> write_pieces(OriginWriter* writer);
  Task<void> save_and_write(OriginWriter* writer, uint64_t offset, Bytes data);
  Task<void> restore(OriginWriter* writer, ByteRange range);
  Task<ReadReply> read(ByteRange range);
  Task<void> resize(OriginWriter* writer, uint64_t size);
  Task<void> finish(OriginWriter* writer, std::optional<uint64_t> size, std::optional<WallTime> mtime);

  FileSystem& origin_;
  Stagings& stagings_;
  const RewritePlan& plan_;
  const Caller caller_;
  Stagings::Pointer staged_;
  // The plan's pieces without their holes, if the file is to be emptied.
  const std::optional<std::vector<RewritePlan::Piece>> without_holes_;
  bool can_undo_;
  Stagings::Pointer old_data_;
  std::map<uint64_t, uint64_t> saved_;  // The ranges in `old_data_`, from begin to end.
};

}  // namespace tailorfs
