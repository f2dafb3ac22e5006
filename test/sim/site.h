#pragma once

#include "rpc/link/link.h"
#include "test/sim/tree_scenario.h"

namespace tailorfs::sim {

constexpr size_t kFileSize = 4 * MiB;

inline WorldOptions with_peers(WorldOptions options) {
  options.client.peers.emplace();
  options.path.bits_per_second = 100'000'000;
  return options;
}

inline Model any_of_all_models() {
  const Model model = GENERATE(Model::close_to_open, Model::polling, Model::delegation, Model::whole_file);
  UNSCOPED_INFO(model_name(model));
  return model;
}

// Clients at one site, and a file that none of them has read yet.
struct Site {
  explicit Site(const WorldOptions& options, size_t size = kFileSize) : world(options), content(noise(size, "file")) {
    put_old(world, "file", content);
  }
  explicit Site(size_t clients) : Site(with_peers(session(Model::close_to_open, clients))) {}

  ClientStatus status(size_t client) { return world.client(client).proxy().status(); }
  uint64_t wan_bytes(size_t client) {
    return world.client(client).path().bytes_down() + world.client(client).path().bytes_up();
  }

  // Gives the time that it took. What it reads must be right.
  Duration read(size_t client) {
    User user(world, client);
    const Instant start = world.runtime().now();
    REQUIRE(same(user.read("file"), content));
    return world.runtime().now() - start;
  }

  void write(size_t client, uint64_t offset, const std::string& data) {
    User user(world, client);
    const Handle file = user.open("file");
    user.write(file, offset, data, Stability::unstable);
    user.commit(file);
    content.resize(std::max(content.size(), offset + data.size()));
    content.replace(offset, data.size(), data);
  }

  Duration read_part(size_t client, uint64_t offset, uint32_t count) {
    User user(world, client);
    const Handle file = user.open("file");
    const Instant start = world.runtime().now();
    REQUIRE(same(std::string(user.call(ReadArgs{file, offset, count}).data.view()), content.substr(offset, count)));
    return world.runtime().now() - start;
  }

  static Task<std::string> read_whole(FileSystem* files, Handle file) {
    const Caller caller{kOwner};
    std::string data;
    for (bool eof = false; !eof;) {
      const ReadArgs args{file, data.size(), kMaxTransfer};
      const ReadReply reply = co_await files->call(caller, args);
      data += reply.data.view();
      eof = reply.eof || !reply.ok();
    }
    co_return data;
  }
  Pending<std::string> begin_read(size_t client, const Handle& file) {
    return world.begin(read_whole(&world.client(client).mount(), file));
  }

  // Gives what the server sent them.
  uint64_t read_together(Duration gap = {}) {
    const auto from_server = [this] {
      uint64_t bytes = 0;
      for (size_t client = 0; client < world.client_count(); ++client) bytes += status(client).bytes_from_server;
      return bytes;
    };
    const uint64_t before = from_server();
    Handle file;
    std::vector<Pending<std::string>> reads;
    for (size_t client = 0; client < world.client_count(); ++client) file = User(world, client).open("file");
    for (size_t client = 0; client < world.client_count(); ++client) {
      reads.push_back(begin_read(client, file));
      if (gap > 0s) world.run_for(gap);
    }
    for (const auto& read : reads) CHECK(same(world.finish(read), content));
    return from_server() - before;
  }

  World world;
  std::string content;
};

}  // namespace tailorfs::sim
