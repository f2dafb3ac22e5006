#pragma once

#include <memory>
#include <span>
#include <string>
#include <vector>

#include "common/base/lru.h"
#include "common/storage/key_value_store.h"
#include "proxy-server/origin/local_tree.h"

namespace tailorfs {

// One name of a file.
struct LocalPlace {
  LocalInode directory;
  std::string name;

  bool operator==(const LocalPlace&) const = default;
  static auto fields(auto& self) { return std::tie(self.directory, self.name); }
};

// What a call found out about a name.
struct Sighting {
  enum class Kind : uint8_t { present, moved_here, unlinked, deleted };

  static Sighting of(Kind kind, const LocalFile& file, const LocalFile& directory, std::string name);

  Kind kind = Kind::present;
  FileKey file;
  LocalPlace place;
  bool is_directory = false;
  bool has_other_names = false;
  std::optional<CopyUps> copy_ups;
};

// Where each file was last seen. These are hints: anybody may change the tree, and a crash loses the newest.
class PlaceTable {
 public:
  static constexpr uint32_t kFormat = 1;

  PlaceTable(std::unique_ptr<KeyValueStore> store, LocalInode root) : store_(std::move(store)), root_(root) {}

  bool contains(LocalInode file);
  bool contains(const FileKey& file);
  // From the root, by the likeliest name of the file. Nothing if the hints do not lead there.
  std::optional<std::string> path_of(LocalInode file);

  // Gives a file that overlayfs has copied up the generation that it had before. Its inode is the same, but so is that
  // of many a new file after a removal. So it must also be at a place where the old one was seen, or have been once.
  void recognize(std::span<Sighting> sightings);
  // Notes that a file which was found with the generation `birth` is `file`.
  void note_rebirth(const FileKey& file, uint64_t birth);
  // The key under which the root was first served.
  FileKey recognize_root(const FileKey& root);
  // With the generation of the file that was last seen in its inode.
  FileKey latest(const FileKey& file);

  // Makes a name in a directory of that volume the likeliest, if the file has one.
  void prefer(LocalInode file, uint64_t volume);
  // Refuses a directory that shows up inside itself, as old hints can make it.
  bool add(const Sighting& sighting);
  // The file stays in the table even when no name of it is left.
  void remove_place(LocalInode file, const LocalPlace& place);
  // Gives up the likeliest name, if there is another to try.
  bool try_next_place(LocalInode file);
  // Unless the inode has passed to a newer file.
  void erase(const FileKey& file);
  // Erases a file that is deleted for certain, and remembers that until `kGraves` more have followed it.
  void bury(const FileKey& file);
  bool is_buried(const FileKey& file);

  // The next `limit` files of the table, in an order of its own.
  std::vector<FileKey> files_after(std::optional<LocalInode> last, size_t limit);
  // Whether the table has doubled since `mark_pruned`.
  bool overgrown() { return store_->live_bytes() > 2 * pruned_bytes() + kSlackBytes; }
  Task<void> mark_pruned();
  // Waits if hints come faster than the disk takes them.
  Task<void> keep_pace();

 private:
  static constexpr uint64_t kSlackBytes = 4 * MiB;
  static constexpr uint64_t kGraves = 1 << 18;
  static constexpr size_t kCachedDirectories = 4096;

  struct Hint {
    uint64_t generation = 0;
    std::vector<LocalPlace> places;  // The likeliest first.

    static auto fields(auto& self) { return std::tie(self.generation, self.places); }
  };

  struct Rebirth {
    uint64_t birth = 0;
    uint64_t generation = 0;

    static auto fields(auto& self) { return std::tie(self.birth, self.generation); }
  };

  std::optional<Hint> load(LocalInode file);
  void save(LocalInode file, const Hint& hint);
  std::optional<LocalPlace> likeliest_place(LocalInode file, bool is_directory);
  uint64_t pruned_bytes();
  // The places from `file` up to the root.
  std::optional<std::vector<LocalPlace>> ancestry(LocalInode file);

  std::unique_ptr<KeyValueStore> store_;
  LocalInode root_;
  // Saves a read of the store for each step of each path.
  Lru<LocalInode, LocalPlace> directories_{kCachedDirectories};
};

}  // namespace tailorfs
