#pragma once

#include <map>
#include <set>

#include "common/async/event_loop.h"
#include "proxy-server/origin/change_source.h"
#include "proxy-server/origin/file_finder.h"

namespace tailorfs {

// Turns inotify's events in the directories that were served into handles.
//
// An event gives only a name. So this remembers which file each served name led to, and compares that with the file
// that is there now. Our own calls keep that memory up to date, so they displace nothing.
class TreeWatcher {
 public:
  TreeWatcher(EventLoop& loop, LocalTree& tree, FileFinder& finder) : loop_(loop), tree_(tree), finder_(finder) {}

  // Whether to `attach` the file, should it be a directory.
  bool wants(const FileKey& file) const;
  // Gives a watch descriptor for `adopt`. Blocks, and is safe from any thread.
  Result<int> attach(const LocalFile& directory) const;
  void adopt(const FileKey& directory, const Result<int>& descriptor);
  void note(std::span<const Sighting> sightings);

  Task<ChangeSource::Changes> next_changes();

 private:
  struct Watch {
    FileKey directory;
    int descriptor = 0;
    std::unordered_map<uint64_t, FileKey> files;  // By the hash of a name.
  };
  // A watched directory, and a name or else nothing for the directory itself.
  using Event = std::pair<LocalInode, std::string>;
  // What is at the place of an event now.
  struct Finding {
    Event event;
    FileKey directory;
    FileFinder::Lead lead;  // To the directory.
    std::optional<Sighting> file;
    bool missing = false;
  };

  void start();
  Task<void> read_forever();
  void take_events(std::string_view bytes);
  Task<std::vector<Finding>> examine(std::vector<Event> events);
  void examine_on_worker(std::span<Finding> findings) const;
  bool explains(const Finding& finding);
  void settle(const Finding& finding, std::vector<Sighting>& moves);

  Watch* watch_of(LocalInode directory);
  void leave_room();
  void forget_name(Watch& watch, const std::string& name, const std::optional<FileKey>& expected);
  void drop(Watch& watch);
  void stop(Watch& watch);
  void displace(const FileKey& file);
  void fall_short(std::string_view why);

  EventLoop& loop_;
  LocalTree& tree_;
  FileFinder& finder_;
  UniqueFd inotify_;
  std::unordered_map<LocalInode, Watch> watches_;
  std::multimap<int, LocalInode> directories_;  // A directory and its bind mounts share a watch descriptor.
  size_t names_ = 0;
  size_t max_watches_ = 0;
  std::set<std::string_view> warnings_;
  std::set<Event> fresh_;
  std::set<Event> ripe_;
  ChangeSource::Changes changes_;
  Condition news_;
  Scope reading_;
};

}  // namespace tailorfs
