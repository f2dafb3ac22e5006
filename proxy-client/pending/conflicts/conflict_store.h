#pragma once

#include "proxy-client/pending/conflicts/conflict_file.h"
#include "proxy-client/pending/conflicts/room.h"
#include "proxy-client/pending/schedule/scheduler.h"

namespace tailorfs {

// Keeps work that cannot go to the origin, as ordinary files in the folder "conflicts". Beside each NAME stands
// NAME.note, which is written last and says where the file belongs, what happened and which ranges it lacks.
class ConflictStore {
 public:
  // Writes a conflict's content, and gives its size. On a full disk it is called again, with a new file.
  using Filler = std::function<Task<Result<uint64_t>>(ConflictFile* file)>;

  ConflictStore(Runtime& runtime, Disk& disk, Scheduler& scheduler, RoomMaker make_room)
      : runtime_(runtime), disk_(disk), scheduler_(scheduler), make_room_(std::move(make_room)) {}

  // Takes work that has lost to the stage `fenced`, with a conflict that is synced. If that fails or is cancelled, the
  // work stays. `path` is where its file belongs.
  Task<Result<void>> save(Delivery* work, std::string path, std::string reason, Filler fill);
  // For a loss that no work stands for.
  Task<Result<void>> keep(std::string path, std::string reason, Filler fill);
  Filler filler_of(std::string text);

  // As the folder is now, since users settle a conflict by moving its files away.
  Result<uint64_t> count() const;

 private:
  Task<Result<void>> write(std::string path, std::string reason, const Filler* fill);
  Task<Result<uint64_t>> write_text(std::string text, ConflictFile* file);

  Runtime& runtime_;
  Disk& disk_;
  Scheduler& scheduler_;
  RoomMaker make_room_;
};

}  // namespace tailorfs
