#pragma once

#include "test/sim/delayed.h"

namespace tailorfs::sim {

inline WorldOptions delaying_names() {
  WorldOptions options = writing_back();
  options.client.write_back = WriteBack::all;
  return options;
}

inline CreateArgs symlink_args(const Handle& folder, const std::string& name, const std::string& target) {
  return {.directory = folder, .name = name, .type = FileType::symlink, .attributes = {.mode = 0777}, .target = target};
}

// Client 0 holds the folder "work", which has the file "old", and has shown the origin who it is.
struct Holding {
  explicit Holding(const WorldOptions& options = delaying_names()) : world(options) {
    put_old(world, "work/old", "old");
    work = maker.open("work");
    make_folder("work/first", 0777);
    world.run_for(1s);
    calls = client.file_calls();
  }

  Handle make_folder(std::string_view path, uint32_t mode = 0755) {
    const auto [folder, name] = split_path(path);
    const CreateReply reply = maker.call(CreateArgs{maker.open(folder), name, FileType::directory, {.mode = mode}});
    REQUIRE(reply.status == Status::ok);
    return *reply.file;
  }
  uint64_t new_calls() { return client.file_calls() - std::exchange(calls, client.file_calls()); }
  Result<void> flush() { return world.run(client.proxy().flush()); }
  void lose_lease() {
    client.path().cut(Cut::silent);
    world.run_for(2 * kLease);
  }
  // The content of every copy in the conflicts folder, by the note's last line.
  std::multimap<std::string, std::string> conflicts() {
    const auto read = [&](const std::string& name) {
      const auto file = *client.disk().open_file("conflicts/" + name, Disk::Open::existing);
      std::string text(*file->size(), 0);
      REQUIRE(*file->read(0, text) == text.size());
      return text;
    };
    std::multimap<std::string, std::string> found;
    const std::vector<std::string> names = *client.disk().list("conflicts");
    for (const std::string& name : names) {
      if (name.ends_with(".note")) continue;
      const std::string note = read(name + ".note");
      const size_t path = note.rfind("path: ") + 6;
      found.emplace(note.substr(path, note.size() - path - 1), read(name));
    }
    return found;
  }

  World world;
  ClientMachine& client = world.client(0);
  User maker{world, 0};
  User other{world, 1};
  Handle work;
  uint64_t calls = 0;
};

}  // namespace tailorfs::sim
