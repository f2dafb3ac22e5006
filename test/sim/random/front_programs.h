#pragma once

#include <map>
#include <string>

#include "proxy-client/front/library/library_front.h"
#include "test/sim/random/front_trial.h"

namespace tailorfs::sim {

// The folder of a front trial. A file is a row of cells, and every cell that is ever written to it holds the same
// number, its mark, which no other file has.
class SweptFolder {
 public:
  static constexpr const char* kName = "swept";
  static constexpr uint64_t kCells = 4;

  SweptFolder(World& world, uint64_t cell_size);

  World& world() { return world_; }
  FrontVerdict& verdict() { return verdict_; }
  uint64_t cell_size() const { return cell_size_; }
  static std::string path_of(const std::string& name) { return std::string(kName) + "/" + name; }
  // One of the few that all fight over.
  std::string random_name();
  uint64_t new_mark() { return ++last_mark_; }
  std::string cells(uint64_t mark, uint64_t count) const;
  // Zero for a file without data. Fails the run if it has several.
  uint64_t mark_in(std::string_view content);
  // Whether `result`, a count or a negated errno value, is a success. Fails the run unless the race explains it.
  bool judge(size_t client, std::string_view what, CallResult result);

  // The direct writer.
  Task<void> sweep_forever(Duration pause);

 private:
  World& world_;
  uint64_t cell_size_;
  uint64_t last_mark_ = 0;
  FrontVerdict verdict_;
};

// What a client's programs do through OpenFiles. It must end with its client's proxy.
class PosixPrograms {
 public:
  PosixPrograms(SweptFolder& folder, size_t client);

  Task<void> random_step();
  // Adds a cell to a file that is this client's alone, and syncs it. `synced` counts those that it has.
  Task<void> extend_own_file(std::string name, uint64_t mark, uint64_t* synced);

 private:
  Task<void> use_file(std::string path, int flags);
  Task<void> change_through_handle(std::string path);

  SweptFolder& folder_;
  const size_t client_;
  ClientFileSystem& files_;
  LibraryFront front_;
  OpenFiles fuse_side_;  // For the calls that only FUSE makes.
};

// The same for a client that the kernel mounts.
Task<void> random_nfs_step(SweptFolder& folder, size_t client, Handle directory);

}  // namespace tailorfs::sim
