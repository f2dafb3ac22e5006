#include "test/sim/random/front_programs.h"

#include <fcntl.h>
#include <fmt/format.h>

#include <cerrno>
#include <cstring>

namespace tailorfs::sim {

SweptFolder::SweptFolder(World& world, uint64_t cell_size) : world_(world), cell_size_(cell_size) {
  world.tree().put(path_of(random_name()), cells(new_mark(), 1));
}

std::string SweptFolder::random_name() { return fmt::format("name{}", world_.runtime().below(3)); }

std::string SweptFolder::cells(uint64_t mark, uint64_t count) const {
  std::string content(count * cell_size_, 0);
  for (size_t at = 0; at < content.size(); at += sizeof mark) std::memcpy(&content[at], &mark, sizeof mark);
  return content;
}

uint64_t SweptFolder::mark_in(std::string_view content) {
  uint64_t mark = 0;
  for (size_t at = 0; at + sizeof mark <= content.size(); at += sizeof mark) {
    uint64_t value = 0;
    std::memcpy(&value, &content[at], sizeof value);
    if (value > last_mark_ || (value != 0 && mark != 0 && value != mark))
      world_.runtime().fail(fmt::format("file {} holds data of file {}", mark, value));
    mark = std::max(mark, value);
  }
  return mark;
}

bool SweptFolder::judge(size_t client, std::string_view what, CallResult result) {
  const std::string call = fmt::format("client {}: {} gave {}", client, what, result);
  world_.runtime().trace(call);
  verdict_.successes += result >= 0 ? 1 : 0;
  verdict_.stale_calls += result == -ESTALE ? 1 : 0;
  // Delayed changes to a file that is gone become a conflict, and an error says so.
  const bool may_conflict = world_.client(client).options.write_back != WriteBack::none;
  const bool is_explained =
      result == -ENOENT || result == -ESTALE || result == -EEXIST || (result == -EIO && may_conflict);
  if (result < 0 && !is_explained) world_.runtime().fail(call);
  return result >= 0;
}

Task<void> SweptFolder::sweep_forever(Duration pause) {
  VirtualRuntime& runtime = world_.runtime();
  OriginTree& tree = world_.tree();
  const Handle folder = tree.find(kName).value();
  while (true) {
    co_await runtime.sleep(runtime.up_to(pause));
    co_await runtime.wait_for(world_.origin().changed(), 1s);
    co_await runtime.sleep(runtime.up_to(1ms));
    for (uint64_t left = 1 + runtime.below(4); left > 0; --left) {
      const std::string name = random_name();
      const bool replaces = runtime.one_in(2);
      runtime.trace(fmt::format("a direct writer {} {}", replaces ? "replaces" : "removes", name));
      if (replaces) tree.put(path_of("new"), cells(new_mark(), 1 + runtime.below(kCells)));
      const Status status = replaces ? tree.apply(kOwner, RenameArgs{folder, "new", folder, name}).status
                                     : tree.apply(kOwner, RemoveArgs{folder, name}).status;
      verdict_.direct_changes += status == Status::ok ? 1 : 0;
    }
  }
}

PosixPrograms::PosixPrograms(SweptFolder& folder, size_t client)
    : folder_(folder),
      client_(client),
      files_(folder.world().client(client).proxy().files()),
      front_(folder.world().runtime(), files_, kOwner, 022),
      fuse_side_(folder.world().runtime(), files_, [](const Handle&, const Wcc&) {}) {}

Task<void> PosixPrograms::random_step() {
  VirtualRuntime& dice = folder_.world().runtime();
  const std::string path = SweptFolder::path_of(folder_.random_name());
  const std::string other = SweptFolder::path_of(folder_.random_name());
  const uint64_t roll = dice.below(100);
  if (roll < 55) {
    const int flags =
        dice.one_of({O_RDONLY, O_RDWR, O_RDWR | O_APPEND, O_RDWR | O_CREAT | O_EXCL, O_RDWR | O_CREAT | O_EXCL});
    co_await use_file(path, flags);
  } else if (roll < 70) {
    co_await change_through_handle(path);
  } else if (roll < 80) {
    const CallResult renamed = co_await front_.rename(path, other);
    folder_.judge(client_, "rename " + path + " " + other, renamed);
  } else if (roll < 92) {
    const CallResult removed = co_await front_.remove(path, false);
    folder_.judge(client_, "remove " + path, removed);
  } else {
    struct stat status{};
    const CallResult looked = co_await front_.stat_path(path, LastName::followed, &status);
    folder_.judge(client_, "stat " + path, looked);
  }
}

Task<void> PosixPrograms::use_file(std::string path, int flags) {
  VirtualRuntime& dice = folder_.world().runtime();
  const int fd = static_cast<int>(co_await front_.open(path, flags, 0644));
  if (!folder_.judge(client_, fmt::format("open {} with {:o}", path, flags), fd)) co_return;
  uint64_t mark = (flags & O_EXCL) != 0 ? folder_.new_mark() : 0;
  for (uint64_t left = 1 + dice.below(5); left > 0; --left) {
    const Duration longest = dice.one_in(2) ? 1ms : 200ms;
    co_await dice.sleep(dice.up_to(longest));
    const uint64_t roll = flags == O_RDONLY || mark == 0 ? 0 : dice.below(10);
    const auto offset = static_cast<int64_t>(dice.below(SweptFolder::kCells) * folder_.cell_size());
    std::string data = folder_.cells(mark, roll < 2 ? SweptFolder::kCells : 1);
    CallResult result = 0;
    if (roll < 2) {
      result = co_await front_.read(fd, data, 0);
      // Whatever happens to its name, an open stays with its file.
      data.resize(std::max<CallResult>(result, 0));
      mark = folder_.mark_in(data + folder_.cells(mark, 1));
    } else if (roll < 7) {
      result = co_await front_.write(fd, data, offset);
    } else if (roll < 8) {
      result = co_await front_.truncate(fd, offset);
    } else if (roll < 9) {
      result = co_await front_.seek(fd, 0, SEEK_END);
    } else {
      result = co_await front_.sync(fd);
    }
    folder_.judge(client_, fmt::format("step {} on {}, of file {}", roll, path, mark), result);
  }
  const CallResult closed = co_await front_.close(fd);
  folder_.judge(client_, "close " + path, closed);
}

Task<void> PosixPrograms::change_through_handle(std::string path) {
  const Caller caller{kOwner};
  const PathEnd end = co_await walk_path(files_, caller, path, LastName::looked_up, Use::open);
  if (!folder_.judge(client_, "walk to " + path, -end.error_or_missing())) co_return;
  if (folder_.world().runtime().one_in(2)) {
    const LinkArgs args{end.file, end.directory, folder_.random_name()};
    const Result<Attributes> linked = co_await fuse_side_.link(caller, args, end.attributes);
    folder_.judge(client_, "link " + path + " " + args.name, -linked.error().code);
  } else {
    const SetattrArgs args{end.file, {.mode = end.attributes.mode ^ 040}};
    const Result<Attributes> after = co_await fuse_side_.setattr(caller, args);
    folder_.judge(client_, "chmod " + path, -after.error().code);
  }
}

Task<void> PosixPrograms::extend_own_file(std::string name, uint64_t mark, uint64_t* synced) {
  const std::string cell = folder_.cells(mark, 1);
  const int fd = static_cast<int>(co_await front_.open(SweptFolder::path_of(name), O_WRONLY | O_CREAT, 0644));
  CallResult result = fd;
  if (result >= 0) result = co_await front_.write(fd, cell, *synced * cell.size());
  if (result >= 0) result = co_await front_.sync(fd);
  if (result >= 0) ++*synced;
  if (result >= 0) result = co_await front_.close(fd);
  if (result < 0) folder_.world().runtime().fail(fmt::format("writing {} gave {}", name, result));
}

Task<void> random_nfs_step(SweptFolder& folder, size_t client, Handle directory) {
  VirtualRuntime& dice = folder.world().runtime();
  FileSystem& mount = folder.world().client(client).mount();
  const Caller caller{kOwner};
  const std::string name = folder.random_name();
  const std::string other = folder.random_name();
  const auto succeeded = [&](const char* what, const Reply& reply) {
    return folder.judge(client, fmt::format("{} {} ({})", what, name, other), -to_errno(reply.status));
  };
  const uint64_t roll = dice.below(10);
  if (roll == 0) {
    const RemoveArgs args{directory, name};
    succeeded("REMOVE", co_await mount.call(caller, args));
  } else if (roll == 1) {
    const RenameArgs args{directory, name, directory, other};
    succeeded("RENAME", co_await mount.call(caller, args));
  } else if (roll == 2) {
    const ReaddirArgs args{.directory = directory, .plus = true};
    succeeded("READDIRPLUS", co_await mount.call(caller, args));
  } else if (roll < 6) {
    const CreateArgs create{directory, name, FileType::regular, {.mode = 0644}};
    const CreateReply made = co_await mount.call(caller, create);
    if (!succeeded("CREATE", made)) co_return;
    const WriteArgs write{made.file.value(), 0, Stability::file_sync, Bytes(folder.cells(folder.new_mark(), 2))};
    succeeded("WRITE", co_await mount.call(caller, write));
  } else {
    const LookupArgs lookup{directory, name};
    const LookupReply found = co_await mount.call(caller, lookup);
    if (!succeeded("LOOKUP", found)) co_return;
    const LinkArgs link{found.file, directory, other};
    if (roll == 6) succeeded("LINK", co_await mount.call(caller, link));
    const SetattrArgs cut{found.file, {.size = folder.cell_size()}};
    if (roll == 7) succeeded("SETATTR", co_await mount.call(caller, cut));
    const ReadArgs read{found.file, 0, kMaxTransfer};
    const ReadReply content = co_await mount.call(caller, read);
    if (succeeded("READ", content)) folder.mark_in(content.data.view());
  }
}

}  // namespace tailorfs::sim
