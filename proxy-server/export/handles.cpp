#include "proxy-server/export/handles.h"

#include "common/base/hash.h"
#include "rpc/fs/walk.h"
#include "rpc/link/delayed_names.h"

namespace tailorfs {
namespace {

constexpr char kTagged = 1;
constexpr char kTabled = 2;
constexpr size_t kTagSize = 11;
constexpr size_t kTabledTagSize = 23;
constexpr uint64_t kFsid = 0x7461696c;
constexpr size_t kMaxDepth = kMaxPathLength / 2;

std::string row_key(const Handle& handle) { return pack('h', handle); }
std::string minted_key(const Handle& origin_handle) { return pack('m', origin_handle); }

}  // namespace

// The root is part of the key, so that state which is reused for another export opens nothing of the old one.
Handles::Handles(FileSystem& origin, KeyValueStore& store, const std::string& secret, const Handle& origin_root,
                 uint64_t root_fsid)
    : origin_(origin),
      store_(store),
      key_(keyed_hash(secret, origin_root.view())),
      origin_root_(origin_root),
      root_fsid_(root_fsid),
      has_minted_(!store.scan("m", "", 1).empty()) {}

Task<Handle> Handles::root() { co_return wrap(origin_root_); }

Handles::Tagged& Handles::tagged(const Handle& origin_handle) {
  Tagged& recent = recent_tags_[std::hash<Handle>()(origin_handle) % kRecentTags];
  if (recent.origin_handle != origin_handle) {
    recent = {origin_handle};
    keyed_hash(key_, origin_handle.view()).copy(recent.hash.data(), recent.hash.size());
    if (has_minted_) recent.minted = store_.load<Handle>(minted_key(origin_handle)).value_or(Handle());
  }
  return recent;
}

Handle Handles::wrap(const Handle& origin_handle) {
  const Tagged& known = tagged(origin_handle);
  if (!known.minted.empty()) return known.minted;
  const std::string_view tag = known.tag();
  if (1 + kTagSize + origin_handle.view().size() <= Handle::kMaxSize) {
    return Handle::copy_of(std::string(1, kTagged).append(tag.substr(0, kTagSize)).append(origin_handle.view()));
  }
  const Handle handle = Handle::copy_of(std::string(1, kTabled).append(tag.substr(0, kTabledTagSize)));
  if (!store_.get(row_key(handle))) {
    store_.put(row_key(handle), std::string(origin_handle.view()));
    ++rows_added_;
  }
  return handle;
}

std::optional<Handle> Handles::unwrap(const Handle& handle) {
  const std::string_view bytes = handle.view();
  if (link::is_minted(handle)) {
    const auto row = store_.get(row_key(handle));
    return row ? std::optional(Handle::copy_of(*row)) : std::nullopt;
  }
  if (bytes.size() <= 1 + kTagSize) return std::nullopt;
  const bool tabled = bytes[0] == kTabled;
  if (!tabled && bytes[0] != kTagged) return std::nullopt;
  const auto origin_bytes = tabled ? store_.get(row_key(handle)) : bytes.substr(1 + kTagSize);
  if (!origin_bytes) return std::nullopt;
  const Handle origin_handle = Handle::copy_of(*origin_bytes);
  const std::string_view tag = tagged(origin_handle).tag();
  if (!secrets_equal(tag.substr(0, kTagSize), bytes.substr(1, kTagSize))) return std::nullopt;
  return origin_handle;
}

void Handles::bind(const Handle& minted, const Handle& plain) {
  const std::optional<Handle> origin_handle = unwrap(plain);
  if (!origin_handle || link::is_minted(plain)) return;
  forget(plain);
  store_.put(row_key(minted), std::string(origin_handle->view()));
  store_.put(minted_key(*origin_handle), pack(minted));
  has_minted_ = true;
  tagged(*origin_handle).minted = minted;
}

void Handles::forget(const Handle& handle) {
  if (const auto origin_handle = link::is_minted(handle) ? unwrap(handle) : std::nullopt) {
    store_.erase(minted_key(*origin_handle));
    tagged(*origin_handle).minted = {};
  }
  if (!handle.view().starts_with(kTagged)) store_.erase(row_key(handle));
}

void Handles::present(const Handle& origin_handle, Attributes& file) {
  if (file.fsid != root_fsid_) file.file_id = hash64(pack(file.fsid, file.file_id)) | link::kForeignFileId;
  if (has_minted_ && !tagged(origin_handle).minted.empty())
    file.file_id = link::minted_file_id(tagged(origin_handle).minted);
  file.fsid = kFsid;
}

template <class Args>
void Handles::present(const Args& args, typename Args::Reply& reply) {
  for_each_attributes(args, reply,
                      [this](const Handle& origin_handle, Attributes& file) { present(origin_handle, file); });
  if constexpr (OneOf<Args, ReaddirArgs>) {
    for (DirectoryEntry& entry : reply.entries) {
      if (entry.name == ".") entry.file = args.directory;
      if (entry.file) entry.file = wrap(*entry.file);
      if (entry.file && link::is_minted(*entry.file)) entry.file_id = link::minted_file_id(*entry.file);
      if (entry.name == "..") entry.file.reset();  // Only a LOOKUP checks where it leads.
    }
  } else if constexpr (OneOf<Args, LookupArgs>) {
    if (reply.ok()) reply.file = wrap(reply.file);
  } else if constexpr (OneOf<Args, CreateArgs>) {
    if (reply.file) reply.file = wrap(*reply.file);
  }
}

// A directory that was moved out of the export directly at the origin has parents that are not ours.
Task<bool> Handles::is_inside(Caller caller, Handle origin_directory) {
  for (size_t depth = 0; depth < kMaxDepth && origin_directory != origin_root_; ++depth) {
    const LookupArgs up{origin_directory, ".."};
    const LookupReply parent = co_await origin_.call(caller, up);
    if (!parent.ok() || parent.file == origin_directory) break;
    origin_directory = parent.file;
  }
  co_return origin_directory == origin_root_;
}

template <class Args>
Task<typename Args::Reply> Handles::serve(Caller caller, Args args) {
  using Result = typename Args::Reply;
  bool known = true;
  for_each_handle(args, [&](Handle& handle) {
    const auto unwrapped = unwrap(handle);
    known = known && unwrapped;
    handle = unwrapped.value_or(handle);
  });
  if (!known) co_return failure<Result>(Status::stale);
  if constexpr (OneOf<Args, LookupArgs>) {
    if (args.name == ".." && args.directory == origin_root_) args.name = ".";
  }

  Result reply = co_await origin_.call(caller, args);
  if constexpr (OneOf<Args, LookupArgs>) {
    if (reply.ok() && args.name == "..") {
      if (const bool inside = co_await is_inside(caller, reply.file); !inside)
        co_return failure<Result>(Status::access);
    }
  }
  present(args, reply);

  // Nobody may learn a handle that a crash would take away.
  if (const uint64_t added = rows_added_; rows_synced_ < added && OneOf<Args, LookupArgs, CreateArgs, ReaddirArgs>) {
    if (const auto synced = co_await store_.sync(); !synced) co_return failure<Result>(Status::server_fault);
    rows_synced_ = std::max(rows_synced_, added);
  }
  co_return reply;
}

#define TAILORFS_INSTANTIATE(Args) template Task<Args::Reply> Handles::serve(Caller, Args);
TAILORFS_OPERATIONS(TAILORFS_INSTANTIATE)
#undef TAILORFS_INSTANTIATE

}  // namespace tailorfs
