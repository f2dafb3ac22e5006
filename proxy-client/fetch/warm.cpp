#include "proxy-client/fetch/warm.h"

#include <cerrno>
#include <ranges>

#include "proxy-client/fetch/content_walk.h"

namespace tailorfs {
namespace {

constexpr size_t kParallelLookups = 64;
constexpr Duration kProgressStep = 20ms;
constexpr size_t kFilesPerTurn = 256;

std::vector<std::string> names_in(const std::string& path) {
  std::vector<std::string> names;
  for (const auto& part : std::views::split(path, '/')) {
    std::string name(part.begin(), part.end());
    if (!name.empty() && name != ".") names.push_back(std::move(name));
  }
  return names;
}

class Warming {
 public:
  Warming(const WalkContext& context, ClientFileSystem& files, WarmRequest request)
      : context_(context),
        files_(files),
        request_(std::move(request)),
        caller_{request_.credential},
        listings_(context, caller_, entries_, ListingWalk::Check::every_file),
        contents_(context, caller_, listings_, bytes_, ContentWalk::kEveryFile) {}

  Task<Result<void>> run(WarmProgress* progress) {
    Scope work;
    work.spawn(walk());
    while (true) {
      *progress = listings_.progress();
      progress->files_found += named_.files_found;
      progress->bytes_found += named_.bytes_found;
      contents_.report(*progress);
      if (progress->files_found + progress->directories > context_.metadata.room_for_files() ||
          (request_.contents && progress->bytes_found > context_.blocks.capacity())) {
        co_return Error{ENOSPC, "that is more than the cache holds; raise client.cache_size, or name less"};
      }
      if (work.empty()) break;
      co_await context_.runtime.wait_for(done_, kProgressStep);
    }
    if (outcome_ && progress->refused > 0) {
      co_return Error{EACCES,
                      fmt::format("{} file(s) or folder(s) may not be read, and were left out", progress->refused)};
    }
    if (outcome_ && listings_.incomplete() > 0) {
      co_return Error{EAGAIN, fmt::format("{} folder(s) changed meanwhile or do not fit in the cache, and were left "
                                          "out; try again, or raise client.cache_size",
                                          listings_.incomplete())};
    }
    co_return outcome_;
  }

 private:
  Task<void> walk() {
    Subtasks lookups;
    for (size_t i = 0; i < kParallelLookups; ++i) lookups.spawn(add_paths());
    co_await lookups.join();
    co_await listings_.finish();
    co_await contents_.finish();
    if (request_.contents) co_await read_symlinks();
    done_.notify_all();
  }

  // No bulk call brings their targets.
  Task<void> read_symlinks() {
    const std::function<void(const Handle&)> note = [this](const Handle& file) {
      const Node* node = context_.metadata.find(file);
      if (node != nullptr && node->attributes.type == FileType::symlink && !node->target) symlinks_.push_back(file);
    };
    const Handle root = co_await files_.root();
    for (const std::string& path : request_.paths) co_await for_each_cached(context_, root, path, note);
    Subtasks reads;
    for (size_t i = 0; i < kParallelLookups; ++i) reads.spawn(read_noted_symlinks());
    co_await reads.join();
  }

  Task<void> read_noted_symlinks() {
    while (!symlinks_.empty()) {
      const ReadlinkArgs args{symlinks_.back()};
      symlinks_.pop_back();
      std::ignore = co_await context_.remote.ask(caller_, args);
    }
  }

  Task<void> add_paths() {
    while (next_path_ < request_.paths.size()) {
      const std::string& path = request_.paths[next_path_++];
      co_await context_.runtime.sleep(0s);  // Cached lookups never wait.
      LookupReply found;
      found.file = co_await files_.root();
      for (const std::string& name : names_in(path)) {
        const LookupArgs step{found.file, name};
        if (found.ok()) found = co_await files_.lookup(caller_, step, Use::browse);
      }
      if (!found.ok()) {
        if (outcome_) outcome_ = system_error("cannot warm " + path, to_errno(found.status));
      } else if (!found.attributes || found.attributes->type == FileType::directory) {
        listings_.add(found.file);
        if (request_.contents) contents_.add(found.file, ContentWalk::Depth::tree);
      } else if (found.attributes->type == FileType::regular) {
        ++named_.files_found;
        named_.bytes_found += found.attributes->size;
        if (request_.contents) contents_.add_file(found.file);
      }
    }
  }

  WalkContext context_;
  ClientFileSystem& files_;
  WarmRequest request_;
  Caller caller_;
  Allowance entries_{Allowance::kUnlimited};
  Allowance bytes_{Allowance::kUnlimited};
  ListingWalk listings_;
  ContentWalk contents_;
  size_t next_path_ = 0;
  std::vector<Handle> symlinks_;
  WarmProgress named_;
  Result<void> outcome_;
  Condition done_;
};

// The cached files at and below the request's paths that may not be used, such as those that another client is writing.
Task<std::vector<Handle>> left_out(WalkContext context, ClientFileSystem* files, const WarmRequest* request) {
  std::vector<Handle> found;
  const std::function<void(const Handle&)> note = [&](const Handle& file) {
    const Node* node = context.metadata.find(file);
    if (node == nullptr || !context.metadata.is_granted(*node)) found.push_back(file);
  };
  const Handle root = co_await files->root();
  for (const std::string& path : request->paths) co_await for_each_cached(context, root, path, note);
  co_return found;
}

// Unlike the bulk calls, these make a writer flush.
Task<void> insist_on(Remote* remote, Caller caller, std::vector<Handle>* files) {
  while (!files->empty()) {
    const AccessArgs access{files->back()};
    files->pop_back();
    const AccessReply found = co_await remote->ask(caller, access);
    const ReadArgs start{access.file, 0, 1};
    if (found.attributes && found.attributes->type == FileType::regular && found.attributes->seen == Timestamp::none)
      std::ignore = co_await remote->ask(caller, start);
  }
}

Task<Result<void>> warm_once(WalkContext context, ClientFileSystem* files, WarmRequest request,
                             WarmProgress* progress) {
  Warming warming(context, *files, std::move(request));
  co_return co_await warming.run(progress);
}

}  // namespace

Task<Result<void>> warm_paths(WalkContext context, ClientFileSystem* files, WarmRequest request,
                              WarmProgress* progress) {
  std::unordered_set<std::string> seen;
  std::erase_if(request.paths, [&](const std::string& path) { return !seen.insert(path).second; });
  for (bool has_insisted = false;; has_insisted = true) {
    const Result<void> warmed = co_await warm_once(context, files, request, progress);
    const bool lacks_files = request.contents && progress->files_done < progress->files_found;
    if (warmed ? !lacks_files : warmed.error().code != EAGAIN) co_return warmed;
    std::vector<Handle> missing = co_await left_out(context, files, &request);
    if (missing.empty() || (has_insisted && !warmed)) co_return warmed;
    if (has_insisted) {
      co_return Error{EAGAIN, fmt::format("{} file(s) were left out, since another client is changing them; try again",
                                          missing.size())};
    }
    const Caller caller{request.credential};
    Subtasks calls;
    for (size_t i = 0; i < kParallelLookups; ++i) calls.spawn(insist_on(&context.remote, caller, &missing));
    co_await calls.join();
  }
}

Task<bool> for_each_cached(WalkContext context, Handle root, std::string path,
                           std::function<void(const Handle&)> forget) {
  co_await context.runtime.sleep(0s);  // The caller may have many paths.
  for (const std::string& name : names_in(path)) {
    const Node* directory = context.metadata.find(root);
    const auto found = directory == nullptr ? std::nullopt : context.metadata.find_name(*directory, name);
    if (!found || !found->file) {
      forget(root);  // It may remember the name as missing.
      co_return found && !found->exists;
    }
    root = *found->file;
  }
  bool is_whole = true;
  const auto leave = [&](const Handle& file) {
    const Node* node = context.metadata.find(file);
    if (node == nullptr || (node->attributes.type == FileType::directory && node->listed_to != Node::kWhole))
      is_whole = false;
    forget(file);
  };
  std::vector<NameCursor> stack{NameCursor(root, NameCursor::Which::all)};
  std::unordered_set<size_t> entered;  // Names from different moments may form a cycle.
  for (size_t steps = 1; !stack.empty(); ++steps) {
    if (steps % kFilesPerTurn == 0) co_await context.runtime.sleep(0s);
    if (const std::optional<Handle> file = stack.back().next(context.metadata); !file) {
      leave(stack.back().directory());
      stack.pop_back();
    } else if (const Node* node = context.metadata.find(*file); node == nullptr || node->names_weight == 0) {
      leave(*file);
    } else if (entered.insert(std::hash<Handle>()(*file)).second) {
      stack.emplace_back(*file, NameCursor::Which::all);
    }
  }
  co_return is_whole;
}

}  // namespace tailorfs
