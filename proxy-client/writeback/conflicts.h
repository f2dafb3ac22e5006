#pragma once

#include "proxy-client/cache/block_cache.h"
#include "proxy-client/writeback/conflict_file.h"
#include "proxy-client/writeback/dirty_files.h"
#include "proxy-client/writeback/room.h"

namespace tailorfs {

// Keeps delayed changes that cannot go to the origin, as ordinary files in the folder "conflicts". Beside each NAME
// stands NAME.note, which is written last and says where the file belongs, what happened and which ranges it lacks.
class Conflicts {
 public:
  Conflicts(Runtime& runtime, Disk& disk, BlockCache& blocks, const DirtyFiles& dirty);

  // Writes the file as this client saw it, and syncs it. `file` must not change meanwhile. Gives the copy's path.
  Task<Result<std::string>> keep(std::shared_ptr<const DirtyFile> file, std::string path, std::string reason);
  // The same for a change that has no content but `text`.
  Task<Result<std::string>> keep_note(std::string path, std::string reason, std::string text);
  // As the folder is now, since users settle a conflict by moving its files away.
  Result<uint64_t> count() const;
  const RoomMaker& room_maker() const { return make_room_; }

 private:
  Task<Result<void>> copy_base(const DirtyFile* file, ConflictFile* copy);
  Task<Result<std::string>> write_copy(const DirtyFile* file, std::string path, std::string reason);
  Task<Result<std::string>> write_text(std::string path, std::string reason, std::string text);

  Runtime& runtime_;
  Disk& disk_;
  BlockCache& blocks_;
  RoomMaker make_room_;
};

}  // namespace tailorfs
