#include "test/sim/world/user.h"

#include <fmt/format.h>

#include <cstring>

#include "rpc/fs/listing.h"
#include "rpc/nfs/nfs_codec.h"

namespace tailorfs::sim {

User::User(World& world, size_t client, Credential credential)
    : world_(world),
      machine_(world.client(client)),
      credential_(credential),
      root_(world.run(machine_.mount().root())) {}

template <class Args>
typename Args::Reply User::must(Args args) {
  const std::string_view procedure = nfs::procedure_name(nfs::procedure_of(args));
  auto reply = call(std::move(args));
  if (!reply.ok()) throw Failure(fmt::format("{} failed: {}", procedure, describe(reply.status)));
  return reply;
}

Handle User::open(std::string_view path) {
  if (path.empty()) return root_;
  const auto [folder, name] = split_path(path);
  return must(LookupArgs{open(folder), name}).file;
}

bool User::sees(std::string_view path) {
  const auto [folder, name] = split_path(path);
  const Status status = call(LookupArgs{open(folder), name}).status;
  if (status != Status::ok && status != Status::no_entry) throw Failure("LOOKUP failed: " + describe(status));
  return status == Status::ok;
}

Attributes User::stat(const Handle& file) { return must(GetattrArgs{file}).attributes.value(); }

std::string User::read(const Handle& file, uint32_t step) {
  std::string content;
  while (true) {
    const ReadReply reply = must(ReadArgs{file, content.size(), step});
    content += reply.data.view();
    if (reply.eof) return content;
    if (reply.data.size() != step) throw Failure("a READ was short before the end of the file");
  }
}

Verifier User::write(const Handle& file, uint64_t offset, std::string_view data, Stability stability) {
  while (true) {
    const WriteReply reply = must(WriteArgs{file, offset, stability, Bytes::copy_of(data.substr(0, kMaxTransfer))});
    if (reply.stability < stability) throw Failure("a WRITE was less stable than asked for");
    offset += reply.count;
    data.remove_prefix(reply.count);
    if (data.empty()) return reply.verifier;
  }
}

Verifier User::commit(const Handle& file) { return must(CommitArgs{file}).verifier; }

void User::set(const Handle& file, const NewAttributes& changes) { std::ignore = must(SetattrArgs{file, changes}); }

Handle User::create(std::string_view path, std::string_view content) {
  const auto [folder, name] = split_path(path);
  const Handle file = must(CreateArgs{open(folder), name, FileType::regular, {.mode = 0644}}).file.value();
  if (!content.empty()) write(file, 0, content);
  return file;
}

void User::remove(std::string_view path) {
  const auto [folder, name] = split_path(path);
  std::ignore = must(RemoveArgs{open(folder), name});
}

void User::rename(std::string_view from, std::string_view to) {
  const auto [from_folder, from_name] = split_path(from);
  const auto [to_folder, to_name] = split_path(to);
  std::ignore = must(RenameArgs{open(from_folder), from_name, open(to_folder), to_name});
}

std::set<std::string> User::list(std::string_view path, uint32_t step) {
  ReaddirArgs args{.directory = open(path), .max_bytes = step, .plus = true};
  stat(args.directory);  // The open, which for the root no LOOKUP has been.
  std::set<std::string> names;
  while (true) {
    const ReaddirReply reply = must(args);
    for (const DirectoryEntry& entry : reply.entries) {
      args.cookie = entry.cookie;
      if (is_dot_or_dot_dot(entry.name)) continue;
      if (!names.insert(entry.name).second) throw Failure("a listing repeats " + entry.name);
    }
    if (reply.eof) return names;
    if (reply.entries.empty()) throw Failure("a listing makes no progress");
    args.verifier = reply.verifier;
  }
}

std::string pattern(size_t size, uint64_t variant) {
  std::string bytes(size + sizeof(uint64_t), 0);
  for (size_t at = 0; at < size; at += sizeof(uint64_t)) {
    const uint64_t word = (at + 1 + (variant << 40)) * 0x9e37'79b9'7f4a'7c15;
    std::memcpy(&bytes[at], &word, sizeof word);
  }
  bytes.resize(size);
  return bytes;
}

}  // namespace tailorfs::sim
