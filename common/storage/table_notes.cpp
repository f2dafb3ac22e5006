#include "common/storage/table_notes.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/base/hash.h"
#include "common/base/pack.h"

namespace tailorfs {
namespace {

struct CommitNote {
  uint64_t file_id = 0;
  uint64_t commit = 0;
  uint64_t size = 0;
  uint64_t checksum = 0;

  uint64_t right_checksum() const { return hash64(pack(file_id, commit, size)); }
  static auto fields(auto& self) { return std::tie(self.file_id, self.commit, self.size, self.checksum); }
};

CommitNote commit_note_for(int file, uint64_t commit) {
  struct statx status{};
  statx(file, "", AT_EMPTY_PATH, STATX_INO | STATX_BTIME | STATX_SIZE, &status);
  // A new file may get the inode number of a removed one.
  const uint64_t file_id = hash64(pack(status.stx_ino, status.stx_btime.tv_sec, status.stx_btime.tv_nsec));
  CommitNote note{file_id, commit, status.stx_size};
  note.checksum = note.right_checksum();
  return note;
}

}  // namespace

void TableNotes::note_commit(int file, uint64_t commit) {
  if (!commit_file_) commit_file_ = UniqueFd(open(commit_path_.c_str(), O_WRONLY | O_CREAT | O_CLOEXEC, 0600));
  const std::string text = pack(commit_note_for(file, commit));
  std::ignore = pwrite(commit_file_.get(), text.data(), text.size(), 0);
}

bool TableNotes::has_all_commits(int file, uint64_t commit) const {
  const UniqueFd note_file(open(commit_path_.c_str(), O_RDONLY | O_CLOEXEC));
  std::string text(sizeof(CommitNote), 0);
  std::ignore = pread(note_file.get(), text.data(), text.size(), 0);
  const CommitNote noted = unpack<CommitNote>(text).value_or(CommitNote());
  const CommitNote now = commit_note_for(file, commit);
  if (noted.checksum != noted.right_checksum() || noted.file_id != now.file_id) return true;
  return now.commit >= noted.commit && now.size >= noted.size;
}

void TableNotes::note_damage() const { mknod(damage_path_.c_str(), S_IFREG | 0600, 0); }

bool TableNotes::tell_of_damage() const { return access(damage_path_.c_str(), F_OK) == 0; }

void TableNotes::remove() const {
  unlink(commit_path_.c_str());
  unlink(damage_path_.c_str());
}

}  // namespace tailorfs
