#include "proxy-server/origin/directory_origin.h"

#include "proxy-server/origin/file_finder.h"
#include "proxy-server/origin/local_call.h"
#include "proxy-server/origin/screen.h"

namespace tailorfs {
namespace {

// A file that a call names, on its way from a handle to a descriptor.
struct Operand {
  FileKey key;
  std::optional<std::string> path;
};

// Does an operation on its open files, in the order of `for_each_handle`.
using Work = std::function<void(LocalCall& call, std::span<const LocalFile> files)>;

class DirectoryOrigin final : public FileSystemOf<DirectoryOrigin> {
 public:
  DirectoryOrigin(Runtime& runtime, std::unique_ptr<LocalTree> tree, std::unique_ptr<Store> store)
      : runtime_(runtime), tree_(std::move(tree)), finder_(runtime, *tree_, std::move(store)) {}

  Task<Handle> root() override { co_return tree_->root().handle(); }

  template <class Args>
  Task<typename Args::Reply> serve(Caller caller, Args args) {
    using R = typename Args::Reply;
    Status status = screen(args);
    std::vector<Operand> operands;
    for_each_handle(args, [&](const Handle& handle) {
      const std::optional<FileKey> key = FileKey::of(handle);
      if (key) operands.push_back({*key});
      if (!key) status = Status::bad_handle;
    });
    if (status != Status::ok) co_return failure<R>(status);

    R reply;
    const Work work = [&](LocalCall& local, std::span<const LocalFile> files) {
      if constexpr (OneOf<Args, RenameArgs, LinkArgs>) {
        reply = local.run(args, files[0], files[1]);
      } else {
        reply = local.run(args, files[0]);
      }
    };
    status = co_await perform(caller.credential, operands, OneOf<Args, RemoveArgs, RenameArgs>, work);
    if (status != Status::ok) co_return failure<R>(status);
    co_return reply;
  }

 private:
  struct Attempt {
    Status status = Status::ok;
    std::optional<FileKey> misplaced;
    std::vector<Sighting> sightings;
  };

  // Runs `work` once, or says why not. While the hints are right, that takes one trip to a worker.
  Task<Status> perform(const Credential& caller, std::span<Operand> operands, bool takes_names_away, const Work& work) {
    while (true) {
      Semaphore::Permit moving;
      if (takes_names_away) moving = co_await finder_.begin_move();
      for (Operand& operand : operands) operand.path = finder_.path_of(operand.key);
      const auto on_worker = [&] { return attempt(caller, operands, work); };
      const Attempt outcome = co_await runtime_.offload(on_worker);
      if (!outcome.sightings.empty()) co_await finder_.note(outcome.sightings);
      if (!outcome.misplaced) co_return outcome.status;

      moving = {};
      const Status recovered = co_await finder_.recover(*outcome.misplaced);
      if (recovered != Status::ok) co_return recovered;
    }
  }

  Attempt attempt(const Credential& caller, std::span<const Operand> operands, const Work& work) {
    // The files are found before the caller's identity is taken: a handle works whatever the directories above allow.
    std::vector<LocalFile> files;
    for (const Operand& operand : operands) {
      Result<LocalFile> file = finder_.open(operand.key, operand.path);
      if (!file && file.error().code == ENOENT) return {.misplaced = operand.key};
      if (!file) return {from_errno(file.error().code)};
      files.push_back(std::move(*file));
    }
    Actor actor(caller);
    if (!actor.accepted()) return {Status::access};
    Attempt outcome;
    LocalCall local(*tree_, actor, outcome.sightings);
    work(local, files);
    return outcome;
  }

  Runtime& runtime_;
  std::unique_ptr<LocalTree> tree_;
  FileFinder finder_;
};

}  // namespace

Task<Result<std::unique_ptr<FileSystem>>> open_directory_origin(Runtime& runtime, Disk& state, std::string path) {
  const auto open_tree = [&path, verifier = runtime.random()] { return LocalTree::open(path, verifier); };
  Result<std::unique_ptr<LocalTree>> tree = co_await runtime.offload(open_tree);
  if (!tree) co_return tree.error();
  Result<std::unique_ptr<Store>> store = Store::open(runtime, state, "places", PlaceTable::kFormat);
  if (!store) co_return store.error();
  co_return std::unique_ptr<FileSystem>(
      std::make_unique<DirectoryOrigin>(runtime, std::move(*tree), std::move(*store)));
}

}  // namespace tailorfs
