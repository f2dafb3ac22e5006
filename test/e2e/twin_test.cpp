// Random calls through two clients of a session, and the same calls straight on a twin of its origin.
#include <fcntl.h>
#include <sys/fsuid.h>
#include <sys/stat.h>
#include <unistd.h>

#include <filesystem>
#include <random>

#include "common/base/unique_fd.h"
#include "test/e2e/delaying.h"

namespace tailorfs::lab {
namespace {

namespace fs = std::filesystem;

constexpr int kSteps = 1500;

struct Step {
  enum class Kind : uint8_t { create, mkdir, symlink, link, unlink, rmdir, rename, chmod, truncate, write, read, stat };

  size_t client = 0;
  uid_t user = 0;
  Kind kind = Kind::stat;
  fs::path path;
  fs::path other;
  uint32_t mode = 0;
  uint32_t number = 0;
};

// An errno value or an NFS status, which agree in the numbers that matter here, and what was seen.
struct Seen {
  int error = 0;
  std::string value;
};

std::string outline(uint32_t mode, uint32_t uid, uint32_t gid, uint64_t links, uint64_t size) {
  return fmt::format("mode {:o}, owner {}:{}, {} links, size {}", mode, uid, gid, links, size);
}

Seen use_content(const Step& step, const char* path) {
  const bool writes = step.kind == Step::Kind::write;
  const UniqueFd file(open(path, (writes ? O_WRONLY : O_RDONLY) | O_NOFOLLOW));
  if (file.get() < 0) return {errno};
  std::string data = writes ? std::to_string(step.mode) : std::string(64, 0);
  const ssize_t done = writes ? pwrite(file.get(), data.data(), data.size(), step.number)
                              : pread(file.get(), data.data(), data.size(), 0);
  return done < 0 ? Seen{errno} : Seen{0, data.substr(0, done)};
}

Seen by_system_call(const Step& step, const fs::path& top) {
  const std::string path = top / step.path;
  const std::string other = top / step.other;
  const auto status = [](int result) { return Seen{result < 0 ? errno : 0}; };
  struct stat file{};
  switch (step.kind) {
    case Step::Kind::create: return status(UniqueFd(open(path.c_str(), O_CREAT | O_EXCL | O_WRONLY, step.mode)).get());
    case Step::Kind::mkdir: return status(mkdir(path.c_str(), step.mode));
    case Step::Kind::symlink: return status(symlink("nowhere", path.c_str()));
    case Step::Kind::link: return status(::link(path.c_str(), other.c_str()));
    case Step::Kind::unlink: return status(unlink(path.c_str()));
    case Step::Kind::rmdir: return status(rmdir(path.c_str()));
    case Step::Kind::rename: return status(rename(path.c_str(), other.c_str()));
    case Step::Kind::chmod: return status(chmod(path.c_str(), step.mode));
    case Step::Kind::truncate: return status(truncate(path.c_str(), step.number));
    case Step::Kind::write:
    case Step::Kind::read: return use_content(step, path.c_str());
    case Step::Kind::stat: break;
  }
  if (lstat(path.c_str(), &file) < 0) return {errno};
  return {0, outline(file.st_mode, file.st_uid, file.st_gid, file.st_nlink, S_ISDIR(file.st_mode) ? 0 : file.st_size)};
}

Seen in_folder(const Step& step, const fs::path& top) {
  setfsgid(step.user);
  setfsuid(step.user);
  Seen seen = by_system_call(step, top);
  setfsuid(0);
  setfsgid(0);
  return seen;
}

NfsReply walk(NfsCaller& nfs, const fs::path& path) {
  NfsReply found{.handle = nfs.root()};
  for (const fs::path& name : path) {
    if (found.status == NFS3_OK) found = nfs.lookup(found.handle, name);
  }
  return found;
}

NfsReply by_nfs_call(const Step& step, NfsCaller& nfs) {
  using Kind = Step::Kind;
  const bool is_about_file = step.kind == Kind::link || step.kind >= Kind::chmod;
  const NfsReply first = walk(nfs, is_about_file ? step.path : step.path.parent_path());
  const NfsReply second =
      walk(nfs, step.kind == Kind::link || step.kind == Kind::rename ? step.other.parent_path() : "");
  if (first.status != NFS3_OK || second.status != NFS3_OK) return first.status != NFS3_OK ? first : second;
  const std::string name = step.path.filename();
  switch (step.kind) {
    case Kind::create: return nfs.create(first.handle, name, GUARDED, with_mode(step.mode));
    case Kind::mkdir: return nfs.mkdir(first.handle, name, step.mode);
    case Kind::symlink: return nfs.symlink(first.handle, name, "nowhere");
    case Kind::link: return nfs.link(first.handle, second.handle, step.other.filename());
    case Kind::unlink: return nfs.remove(first.handle, name);
    case Kind::rmdir: return nfs.rmdir(first.handle, name);
    case Kind::rename: return nfs.rename(first.handle, name, second.handle, step.other.filename());
    case Kind::chmod: return nfs.setattr(first.handle, with_mode(step.mode));
    case Kind::truncate: return nfs.setattr(first.handle, with_size(step.number));
    case Kind::write: return nfs.write(first.handle, step.number, std::to_string(step.mode));
    case Kind::read: return nfs.read(first.handle, 0, 64);
    case Kind::stat: break;
  }
  return nfs.getattr(first.handle);
}

// A connection for each user.
class NfsUsers {
 public:
  explicit NfsUsers(Endpoint endpoint) : endpoint_(std::move(endpoint)) {}

  Seen take(const Step& step) {
    NfsCaller& nfs = callers_.try_emplace(step.user, endpoint_, step.user).first->second;
    const NfsReply reply = by_nfs_call(step, nfs);
    const fattr3& file = reply.attributes;
    if (reply.status != NFS3_OK || step.kind != Step::Kind::stat) return {reply.status, reply.data};
    return {0, outline(file.mode, file.uid, file.gid, file.nlink, file.type == NF3DIR ? 0 : file.size)};
  }

 private:
  Endpoint endpoint_;
  std::map<uid_t, NfsCaller> callers_;
};

using Taker = std::function<Seen(const Step&)>;

// Gives the number of steps that succeeded.
int compare(const Taker& ours, const Taker& twins) {
  const char* seed = getenv("TAILORFS_SEEDS");
  std::mt19937 dice(seed == nullptr ? 1 : std::stoul(seed));
  const auto one_of = [&]<class T>(std::initializer_list<T> values) { return values.begin()[dice() % values.size()]; };
  const auto any_path = [&] {
    fs::path path;
    for (int depth = one_of({1, 1, 1, 2, 2, 2, 3}); depth > 0; --depth) path /= one_of({"a", "b", "c"});
    return path;
  };
  int successes = 0;
  Step step;
  for (int index = 0; index < kSteps; ++index) {
    if (dice() % 300 == 0) step.client = 1 - step.client;
    if (dice() % 60 == 0) step.user = one_of({uid_t{0}, kAlice, kAlice, kBob});
    step.kind = dice() % 8 == 0 ? Step::Kind::mkdir : static_cast<Step::Kind>(dice() % 12);
    step.path = any_path();
    step.other = any_path();
    step.mode = step.kind == Step::Kind::chmod ? one_of({0777, 0777, 01777, 0755, 0700}) : one_of({0777, 0777, 0755});
    step.number = dice() % 10;
    INFO(fmt::format("step {}: client {}, user {}: kind {} {} {} {:o}", index, step.client, step.user,
                     static_cast<int>(step.kind), step.path.string(), step.other.string(), step.mode));
    const Seen expected = twins(step);
    const Seen seen = ours(step);
    // Of two faults, either may be reported.
    const auto is_about_path = [](int error) { return error == EACCES || error == ENOTDIR; };
    if (expected.error != 0 && seen.error != 0 && (is_about_path(seen.error) || is_about_path(expected.error)))
      continue;
    REQUIRE(seen.error == expected.error);
    REQUIRE(seen.value == expected.value);
    successes += seen.error == 0 ? 1 : 0;
  }
  return successes;
}

std::string twin_of(Session& session) {
  std::string twin = scratch_folder("twin");
  for (const std::string& top : {twin, session.at_origin()}) fs::permissions(top, fs::perms::all);
  return twin;
}

void check_end(const std::array<const Proxy*, 2>& clients, Session& session, const std::string& twin) {
  for (const Proxy* client : clients) CHECK(flush(*client) == "");
  CHECK(clients[0]->calls("NAMES") > 0);
  CHECK(describe_tree(session.at_origin()) == describe_tree(twin));
}

TEST_CASE("random system calls in two mounts that delay names have the same outcomes as on the local disk") {
  Session session(delaying_names(each_origin("delegation")));
  const std::string twin = twin_of(session);
  const std::array mounts{&session.add_mount(), &session.add_mount()};
  const mode_t mask = umask(0);
  CHECK(compare([&](const Step& step) { return in_folder(step, mounts.at(step.client)->path()); },
                [&](const Step& step) { return in_folder(step, twin); }) > kSteps / 6);
  umask(mask);
  for (const Mount* mount : mounts) CHECK(describe_tree(mount->path()) == describe_tree(twin));
  check_end({mounts[0], mounts[1]}, session, twin);
}

TEST_CASE("random NFS calls to two clients that delay names have the same outcomes as straight on nfs-ganesha") {
  Session session(delaying_names({.consistency = "delegation", .origin = Origin::ganesha}));
  const std::string twin = twin_of(session);
  const Ganesha twin_server(twin, Ganesha::Caching::none);
  const std::array clients{&session.add_client(), &session.add_client()};
  std::array ours{NfsUsers(clients[0]->endpoint()), NfsUsers(clients[1]->endpoint())};
  NfsUsers twins(twin_server.endpoint());
  CHECK(compare([&](const Step& step) { return ours.at(step.client).take(step); },
                [&](const Step& step) { return twins.take(step); }) > kSteps / 6);
  check_end({clients[0], clients[1]}, session, twin);
}

}  // namespace
}  // namespace tailorfs::lab
