#pragma once

#include <cstring>
#include <random>

#include "rpc/fs/listing.h"
#include "test/sim/scenario.h"

namespace tailorfs::sim {

constexpr Duration kRoundTrip = PathShape().round_trip;
// Bytes that do not compress, and that differ for each path.
inline std::string noise(size_t size, const std::string& path) {
  std::mt19937_64 generator(std::hash<std::string>()(path));
  std::string bytes(size + sizeof(uint64_t), 0);
  for (size_t at = 0; at < size; at += sizeof(uint64_t)) {
    const uint64_t word = generator();
    std::memcpy(&bytes[at], &word, sizeof word);
  }
  bytes.resize(size);
  return bytes;
}

// Folders are named d0, d1..., and files f0, f1...
struct TreeShape {
  size_t levels = 2;  // Of folders below the top one.
  size_t folders = 5;
  size_t files = 20;
  size_t size = 4 * KiB;

  size_t all_folders() const { return levels == 0 ? 1 : 1 + folders * below().all_folders(); }
  size_t all_files() const { return all_folders() * files; }
  size_t all_bytes() const { return all_files() * size; }
  TreeShape below() const { return {levels - 1, folders, files, size}; }
};

struct Cost {
  double round_trips = 0;  // Spent waiting.
  uint64_t calls = 0;      // The rest includes what went on in the background afterwards.
  uint64_t bytes = 0;
  uint64_t origin_reads = 0;
};

enum class Order : uint8_t { listed, sorted, reversed };
enum class Wants : uint8_t { metadata, contents };

// A session with trees in it, and a user of client 0 who goes through them.
struct Trees {
  explicit Trees(const WorldOptions& options) : world(options) {}

  void plant(const std::string& top, TreeShape shape) {
    grow(top, shape);
    world.run_for(3s);
  }

  void grow(const std::string& top, TreeShape shape) {
    for (size_t index = 0; index < shape.files; ++index) {
      const std::string path = top + "/f" + std::to_string(index);
      world.tree().put(path, noise(shape.size, path));
    }
    for (size_t index = 0; shape.levels > 0 && index < shape.folders; ++index)
      grow(top + "/d" + std::to_string(index), shape.below());
  }

  void chmod(const std::string& path, uint32_t mode) {
    REQUIRE(world.tree().apply(kOwner, SetattrArgs{world.tree().find(path).value(), {.mode = mode}}).ok());
  }

  Cost cost_of(const std::function<void()>& work) {
    const Instant start = world.runtime().now();
    const Cost before{0, client.file_calls(), client.path().bytes_down(), world.origin().calls("READ")};
    work();
    const double waited = to_seconds(world.runtime().now() - start) / to_seconds(client.path().shape.round_trip);
    world.run_for(5s);
    return {waited, client.file_calls() - before.calls, client.path().bytes_down() - before.bytes,
            world.origin().calls("READ") - before.origin_reads};
  }

  // As `find` or `grep -r` does: it opens all that it meets, one at a time. Whatever it reads must be right.
  Cost scan(const std::string& top, Wants wants = Wants::contents, Order order = Order::listed) {
    opens = 0;
    return cost_of([&] { descend(top, user.open(top), wants, order); });
  }

  void descend(const std::string& path, const Handle& folder, Wants wants, Order order) {
    std::vector<std::string> names = names_in(folder);
    if (order != Order::listed) std::ranges::sort(names);
    if (order == Order::reversed) std::ranges::reverse(names);
    for (const std::string& name : names) {
      const std::string below = path + "/" + name;
      const LookupReply found = user.call(LookupArgs{folder, name});
      ++opens;
      if (!found.ok()) FAIL("cannot open " << below);
      if (found.attributes->type == FileType::directory) {
        descend(below, found.file, wants, order);
      } else if (wants == Wants::contents && user.read(found.file) != world.tree().content(below)) {
        FAIL("wrong content in " << below);
      }
    }
  }

  std::vector<std::string> names_in(const Handle& folder) {
    std::vector<std::string> names;
    ReaddirArgs args{.directory = folder, .max_bytes = 32 * KiB, .plus = true};
    for (bool eof = false; !eof;) {
      const ReaddirReply page = user.call(args);
      if (!page.ok()) FAIL("cannot list: " << describe(page.status));
      for (const DirectoryEntry& entry : page.entries) {
        args.cookie = entry.cookie;
        if (!is_dot_or_dot_dot(entry.name)) names.push_back(entry.name);
      }
      eof = page.eof;
    }
    return names;
  }

  World world;
  ClientMachine& client = world.client(0);
  User user{world, 0};
  uint64_t opens = 0;  // In the last scan.
};

}  // namespace tailorfs::sim
