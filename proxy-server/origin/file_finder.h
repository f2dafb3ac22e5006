#pragma once

#include <span>

#include "common/async/semaphore.h"
#include "common/base/lru.h"
#include "proxy-server/origin/place_table.h"

namespace tailorfs {

// Finds a file by its key without privilege: through the hints, or else by a search of the whole tree.
//
// A search first erases every hint that leads nowhere, and then records every file that it meets. From then on, a file
// without a hint does not exist, so one search settles all deletions and moves that came before it.
class FileFinder {
 public:
  // What the hints say of a file's inode.
  struct Lead {
    std::optional<std::string> path;
    bool is_latest = false;  // No other file has been seen in that inode since.
  };

  FileFinder(Runtime& runtime, LocalTree& tree, std::unique_ptr<KeyValueStore> store);

  const FileKey& root() const { return root_; }
  Lead lead_to(const FileKey& file) { return {places_.path_of(file.inode), places_.contains(file)}; }
  // From now on, leads to `file` go through the same mount as those to `directory`, if they can.
  void lead_through(const FileKey& file, const FileKey& directory) {
    places_.prefer(file.inode, directory.inode.volume);
  }
  // Whether its handle may be in use.
  bool has_served(const FileKey& file) { return places_.contains(file); }
  // Gives the file only if it is where `lead` says. Fails with ESTALE if it is known to be gone, and with ENOENT if it
  // may be elsewhere. Blocks, and is safe from any thread.
  Result<LocalFile> open(const FileKey& file, const Lead& lead) const;
  // After ENOENT from `open`: corrects the file's hint, or says why it cannot.
  Task<Status> recover(FileKey file);

  // Hold this from before a call takes a name away until its sightings are noted. Meanwhile, hints that are about to
  // be corrected start no search.
  Task<Semaphore::Permit> begin_move() { return moves_.acquire(); }
  Task<Semaphore::Permit> pause_moves() { return moves_.acquire(moves_.capacity()); }
  // Comes before any other use of sightings.
  void recognize(std::span<Sighting> sightings) { places_.recognize(sightings); }
  void note_rebirth(const FileKey& file, uint64_t birth) { places_.note_rebirth(file, birth); }
  Task<void> note(std::span<const Sighting> sightings);
  // The key that a file is served under, once its sightings are noted.
  FileKey latest(const FileKey& file) { return file.inode == root_.inode ? root_ : places_.latest(file); }

 private:
  // The rest of one directory.
  struct Unlisted {
    FileKey directory;
    uint64_t cookie = 0;
  };
  struct Page {
    std::vector<Sighting> entries;
    std::optional<uint64_t> next_cookie;
  };

  bool known_gone(const FileKey& file);
  Task<int> try_places(FileKey file);
  Task<void> search();
  Task<void> tidy();
  Task<void> prune();
  Task<Status> walk();
  Result<Page> read_page(const Unlisted& rest, const Lead& lead) const;

  Runtime& runtime_;
  LocalTree& tree_;
  PlaceTable places_;
  FileKey root_;
  Semaphore moves_;
  Lru<Handle, bool> not_found_;
  bool complete_ = false;   // Every file whose handle was ever given out has a hint, if it exists.
  bool disturbed_ = false;  // A directory moved during the walk, which may therefore have missed it.
  uint64_t searches_ = 0;   // That have ended.
  Status last_search_ = Status::ok;
  Scope upkeep_;  // At most one `search` or `tidy`.
};

}  // namespace tailorfs
