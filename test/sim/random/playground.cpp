#include "test/sim/random/playground.h"

#include <fmt/format.h>

#include <cstring>

namespace tailorfs::sim {

Playground::Playground(World& world, uint64_t cell_size) : world_(world), cell_size_(cell_size) {
  check(cell_size % sizeof(Value) == 0, "a cell holds whole values");
  for (uint64_t folder = 0; folder < kFolders; ++folder) {
    const CreateArgs args{world.tree().root(), folder_name(folder), FileType::directory, {.mode = 0755}};
    check(world.tree().apply(kOwner, args).ok(), "the origin makes a folder");
  }
}

Bytes Playground::cells_of(Value value, uint64_t count) const {
  Bytes data = Bytes::uninitialized(count * cell_size_);
  char* const start = data.writable().data();
  for (size_t at = 0, size = data.size(); at < size; at += sizeof value) std::memcpy(start + at, &value, sizeof value);
  return data;
}

// No write is promised to be atomic, so each value in a cell is judged by itself.
void Playground::saw_cells(Value file, uint64_t first, uint64_t count, std::string_view data, const Look& look) {
  for (uint64_t cell = 0; cell < count; ++cell) {
    const std::string_view bytes = data.substr(std::min<size_t>(cell * cell_size_, data.size()), cell_size_);
    const Fact content{Fact::Kind::content, file, first + cell};
    history_.observations.push_back({{Fact::Kind::extent, file, first + cell}, bytes.empty() ? kNothing : 1, look});
    if (bytes.size() < cell_size_) history_.observations.push_back({content, kNothing, look});
    Value previous = kNothing;
    for (size_t at = 0; at + sizeof(Value) <= bytes.size(); at += sizeof(Value)) {
      Value value = kNothing;
      std::memcpy(&value, bytes.data() + at, sizeof value);
      if (at == 0 || value != previous) history_.observations.push_back({content, value, look});
      previous = value;
    }
  }
}

void Playground::saw_size(Value file, uint64_t size, const Look& look) {
  for (uint64_t cell = 0; cell <= kCells; ++cell) {
    history_.observations.push_back({{Fact::Kind::extent, file, cell}, size > cell * cell_size_ ? 1 : kNothing, look});
  }
}

void Playground::saw_created(Value file) {
  if (!created_.insert(file).second) world_.runtime().fail(fmt::format("two creates both made file {}", file));
}

void Playground::note_flush(size_t client) {
  ClientMachine& machine = world_.client(client);
  if (!writes_back(client) || !machine.running() || machine.proxy().status().dirty_bytes > 0) return;
  for (Update& update : history_.updates) {
    if (update.client == client && update.ended != kNotYet)
      update.flushed_at = std::min(update.flushed_at, world_.runtime().now());
  }
}

}  // namespace tailorfs::sim
