#pragma once

#include <set>
#include <string>
#include <string_view>

#include "test/sim/world/world.h"

namespace tailorfs::sim {

// Someone who uses one client's mount, a step at a time: each step lets time pass until it is done. Paths are relative
// to the root. A step that returns no status throws Failure unless it succeeds.
class User {
 public:
  User(World& world, size_t client, Credential credential = kOwner);

  template <class Args>
  Pending<typename Args::Reply> begin(Args args, RequestId request = {}) {
    return world_.begin(machine_.mount().call({credential_, request}, std::move(args)));
  }
  template <class Args>
  typename Args::Reply call(Args args, RequestId request = {}) {
    return world_.finish(begin(std::move(args), request));
  }

  ClientMachine& machine() { return machine_; }
  const Handle& root() const { return root_; }
  // Looks up each name, which counts as an open.
  Handle open(std::string_view path);
  bool sees(std::string_view path);
  Attributes stat(const Handle& file);

  // To the end, with one READ in flight.
  std::string read(const Handle& file, uint32_t step = kMaxTransfer);
  std::string read(std::string_view path) { return read(open(path)); }
  // Gives the verifier of the last WRITE.
  Verifier write(const Handle& file, uint64_t offset, std::string_view data,
                 Stability stability = Stability::file_sync);
  Verifier commit(const Handle& file);
  void set(const Handle& file, const NewAttributes& changes);

  Handle create(std::string_view path, std::string_view content = "");
  void remove(std::string_view path);
  void rename(std::string_view from, std::string_view to);
  // With READDIRPLUS, and without "." and "..".
  std::set<std::string> list(std::string_view path, uint32_t step = 32 * KiB);

 private:
  template <class Args>
  typename Args::Reply must(Args args);

  World& world_;
  ClientMachine& machine_;
  Credential credential_;
  Handle root_;
};

// Bytes in which no block equals another, or any block of another `variant`.
std::string pattern(size_t size, uint64_t variant = 0);

}  // namespace tailorfs::sim
