#pragma once

#include <map>
#include <set>
#include <string>

#include "test/sim/random/history.h"
#include "test/sim/world/world.h"

namespace tailorfs::sim {

// The few folders, names and files that all actors fight over, and the record of what they do. A file is a row of
// cells, and a write fills whole cells with a value that no other write has.
class Playground {
 public:
  static constexpr uint64_t kFolders = 2;
  static constexpr uint64_t kNames = 4;  // In each folder. Name 0 keeps its first file, so that one gets much use.
  static constexpr uint64_t kCells = 6;

  Playground(World& world, uint64_t cell_size);

  static std::string folder_name(uint64_t folder) { return "folder" + std::to_string(folder); }
  static std::string file_name(uint64_t name) { return "name" + std::to_string(name); }

  World& world() { return world_; }
  History& history() { return history_; }
  uint64_t cell_size() const { return cell_size_; }
  // Numbers handles from 1.
  Value number_of(const Handle& file) { return numbers_.try_emplace(file, numbers_.size() + 1).first->second; }
  Value new_value() { return ++last_value_; }
  Bytes cells_of(Value value, uint64_t count) const;

  // Records what a READ of `count` cells from `first` gave.
  void saw_cells(Value file, uint64_t first, uint64_t count, std::string_view data, const Look& look);
  void saw_size(Value file, uint64_t size, const Look& look);
  void saw_name(const Fact& name, Value file, const Look& look) { history_.observations.push_back({name, file, look}); }
  void saw_created(Value file);
  void saw_stale(Value file) { stale_.insert(file); }
  bool was_stale(Value file) const { return stale_.contains(file); }

  bool writes_back(size_t client) { return world_.client(client).options.write_back != WriteBack::none; }
  // Notes the time in the client's delayed updates, if it has flushed them all.
  void note_flush(size_t client);

 private:
  World& world_;
  uint64_t cell_size_;
  History history_;
  std::map<Handle, Value> numbers_;
  std::set<Value> created_;
  std::set<Value> stale_;
  Value last_value_ = 0;
};

}  // namespace tailorfs::sim
