#pragma once

#include <functional>
#include <map>
#include <typeindex>
#include <vector>

#include "common/async/event_loop.h"
#include "common/storage/local_disk.h"
#include "proxy-client/api/client_file_system.h"
#include "proxy-server/origin/directory_origin.h"
#include "rpc/fs/walk.h"
#include "rpc/link/whole_file.h"
#include "test/support/temp_dir.h"

namespace tailorfs::test {

// Stands in for the cache above a directory origin. It keeps nothing, but adds versions, counts calls, and misbehaves
// on demand.
class ThinCache final : public FileSystemOf<ThinCache, ClientFileSystem> {
 public:
  struct Write {
    size_t size;
    Stability stability;
    Priority priority;
  };

  ThinCache(EventLoop& loop, const std::string& folder)
      : errors_(loop),
        disk_(std::move(*open_local_disk(state_.path()))),
        origin_(std::move(*loop.run(open_directory_origin(loop, *disk_, folder)))) {}

  Task<Handle> root() override { return origin_->root(); }
  Task<FileReply> getattr(Caller caller, Handle file, Use /*use*/) override { return serve(caller, GetattrArgs{file}); }
  Task<LookupReply> lookup(Caller caller, LookupArgs args, Use /*use*/) override {
    if (instant_lookups > 0 && found_.contains(args.name)) {
      --instant_lookups;
      co_return found_.at(args.name);
    }
    const LookupReply reply = co_await serve(caller, args);
    co_return found_[args.name] = reply;
  }
  Duration lifetime(const Handle& /*file*/) override { return lease; }
  void attach(KernelCache* cache) override { kernel = cache; }
  FileErrors& errors() override { return errors_; }

  // Finds a name in the root, uncounted.
  Task<Handle> find(std::string name) {
    const Handle directory = co_await root();
    const LookupArgs args{directory, name};
    const Caller caller{own_credential()};
    co_return (co_await origin_->call(caller, args)).file;
  }
  template <class Args>
  int count() {
    return calls[typeid(Args)];
  }
  // Calls of this kind wait until `resume`.
  template <class Args>
  void hold() {
    held_ = typeid(Args);
  }
  void resume() {
    held_ = typeid(void);
    resumed_.notify_all();
  }
  void note_change(const Handle& file) { ++changes_[file]; }

  template <class Args>
  Task<typename Args::Reply> serve(Caller caller, Args args) {
    ++calls[typeid(Args)];
    while (held_ == typeid(Args)) co_await resumed_.wait();
    if constexpr (OneOf<Args, WriteArgs>) {
      if (args.offset == link::kEndOfFile) {
        const std::optional<Attributes> now = co_await attributes_of(args.file);
        args.offset = now.value().size;
      }
      writes.push_back({args.data.size(), args.stability, caller.priority});
      if (write_status != Status::ok) co_return failure<WriteReply>(write_status);
      if (loses_unstable_writes && args.stability == Stability::unstable) {
        co_return WriteReply{.count = static_cast<uint32_t>(args.data.size()), .verifier = Verifier{1}};
      }
    }
    typename Args::Reply reply = co_await origin_->call(caller, args);
    if constexpr (OneOf<Args, LinkArgs>) reply.attributes = co_await attributes_of(args.file);
    if constexpr (OneOf<Args, SetattrArgs, WriteArgs, CommitArgs>) {
      reply.wcc.after = co_await attributes_of(args.file);
      reply.wcc.before = Wcc::Before{.version = version(args.file)};
      if (Change<Args>) note_change(args.file);
    }
    if constexpr (OneOf<Args, AccessArgs>) reply.granted &= grants;
    for_each_attributes(args, reply, [&](const Handle& file, Attributes& attributes) {
      attributes.version = version(file);
      attributes.seen = Timestamp{++clock_};
    });
    co_return reply;
  }

  Duration lease{};
  KernelCache* kernel = nullptr;
  uint32_t grants = may::everything;
  Status write_status = Status::ok;
  bool loses_unstable_writes = false;  // As if the origin restarted before each COMMIT.
  int instant_lookups = 0;             // So many get their name's last answer again, without a wait.
  std::map<std::type_index, int> calls;
  std::vector<Write> writes;

 private:
  FileErrors errors_;
  Task<std::optional<Attributes>> attributes_of(Handle file) {
    const GetattrArgs args{file};
    const Caller caller{own_credential()};
    const FileReply reply = co_await origin_->call(caller, args);
    co_return reply.attributes;
  }
  Version version(const Handle& file) { return Version{changes_[file] + 1}; }

  TempDir state_;
  std::unique_ptr<Disk> disk_;
  std::unique_ptr<FileSystem> origin_;
  std::map<Handle, uint64_t> changes_;
  std::map<std::string, LookupReply> found_;
  uint64_t clock_ = 0;
  std::type_index held_ = typeid(void);
  Condition resumed_;
};

}  // namespace tailorfs::test
