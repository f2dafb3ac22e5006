#include "proxy-client/cache/remote.h"

#include "proxy-client/cache/folder_gaps.h"
#include "rpc/fs/listing.h"
#include "rpc/fs/walk.h"
#include "rpc/link/delayed_names.h"
#include "rpc/link/whole_file.h"

namespace tailorfs {
namespace {

template <class Args>
concept BringsContent = requires(typename Args::Reply reply) { reply.data; };

MetadataCache::Name name_for(const std::string& name, const std::optional<Handle>& file,
                             const std::optional<Attributes>& attributes) {
  return {name, true, file, attributes ? attributes->file_id : 0};
}

// If the call shows which folder and name `file` has, puts those into `source`.
template <class Args>
void place(const Args& args, const typename Args::Reply& reply, const Handle& file, MetadataCache::Source& source) {
  if constexpr (OneOf<Args, LookupArgs, CreateArgs>) {
    if (file == reply.file)
      std::tie(source.parent, source.name) = std::pair(&args.directory, std::string_view(args.name));
  } else if constexpr (OneOf<Args, RenameArgs>) {
    if (reply.side_effects.empty() || file != reply.side_effects.front().file) return;
    std::tie(source.parent, source.name) = std::pair(&args.to_directory, std::string_view(args.to_name));
  }
}

// A change that is cancelled after it was sent may have been made all the same. So this distrusts the change's files
// when it is destroyed, unless `answered` was called.
class Unanswered {
 public:
  Unanswered(MetadataCache& metadata, std::span<const Handle> changed, const Link::Sending& sending)
      : metadata_(metadata), changed_(changed), sending_(sending) {}
  Unanswered(const Unanswered&) = delete;
  ~Unanswered() {
    if (sending_.number == 0) return;
    for (const Handle& file : changed_) metadata_.distrust(file);
  }
  void answered() { changed_ = {}; }

 private:
  MetadataCache& metadata_;
  std::span<const Handle> changed_;
  const Link::Sending& sending_;
};

}  // namespace

template <link::Operation Args>
Task<typename Args::Reply> Remote::ask(Caller caller, Args args) {
  // A REPLAY does not wait for the backlog here: its sender has waited for those changes that must come first.
  constexpr bool kIsReplay = OneOf<Args, link::ReplayArgs>;
  std::vector<Handle> files;
  for_each_handle(args, [&](const Handle& file) {
    const bool is_about_file = !OneOf<Args, FsstatArgs, FsinfoArgs, PathconfArgs> || link::is_minted(file);
    if (!kIsReplay && is_about_file) files.push_back(file);
  });
  std::vector<std::shared_ptr<void>> stillness;
  for (bool keeps_still = Change<Args>;; keeps_still = true) {
    for (size_t i = 0; keeps_still && i < files.size(); ++i)
      stillness.push_back(metadata_.backlog().keep_still(files[i]));
    for (const Handle& file : files) co_await metadata_.backlog().catch_up(file);
    if (NotIdempotent<Args>) co_await metadata_.backlog().sync_progress();
    const auto flushed = metadata_.backlog().watch();
    MetadataCache::Source source{caller.credential};
    Unanswered doubt(metadata_, std::span(files).first(Change<Args> ? files.size() : 0), source.sending);
    typename Args::Reply reply = co_await link_.call(caller, args, &source.sending);
    if constexpr (OneOf<Args, ReadArgs>) count(DataSource::server, reply.data.size());
    FolderGaps gaps(link_, metadata_);
    gaps.find(args, reply);
    if (!gaps.empty()) co_await gaps.close(caller);
    absorb(args, reply, source);
    doubt.answered();
    metadata_.trim();
    if (kIsReplay) co_return reply;
    const std::vector<Handle> outdated = show_backlog(args, reply, *flushed);
    if constexpr (OneOf<Args, CreateArgs>) {
      // The create found an existing file. That was not among the arguments, so `keep_still` did not cover it, and the
      // reply may lack its delayed changes. Ask for its attributes again.
      if (reply.file && std::ranges::count(outdated, *reply.file) > 0) {
        const GetattrArgs getattr{*reply.file};
        const FileReply now = co_await ask(caller, getattr);
        if (now.ok()) reply.attributes = now.attributes;
      }
    }
    if (outdated.empty() || Change<Args>) co_return reply;
    files.insert(files.end(), outdated.begin(), outdated.end());
  }
}

// Lays our delayed changes over the attributes in the reply, which the origin made without them. Returns the files for
// which the cache knows too little to do that, so that the caller can flush them and ask again.
template <class Args>
std::vector<Handle> Remote::show_backlog(const Args& args, typename Args::Reply& reply,
                                         const std::unordered_set<Handle>& flushed) {
  std::vector<Handle> unknown;
  for_each_attributes(args, reply, [&](const Handle& file, Attributes& attributes) {
    if (!metadata_.backlog().has(file) && !flushed.contains(file)) return;
    bool is_answer = OneOf<Args, AccessArgs>;
    if constexpr (OneOf<Args, LookupArgs, ReaddirArgs>) is_answer = file == args.directory;
    const Node* node = metadata_.find(file);
    if (is_answer || node == nullptr || !metadata_.is_granted(*node)) return unknown.push_back(file);
    // `seen` is copied too. If it stayed the reply's, a front would take the cache's next answers for older than this.
    const auto delayed = [](auto& all) {
      return std::tie(all.mode, all.uid, all.gid, all.links, all.atime, all.ctime, all.seen);
    };
    delayed(attributes) = delayed(node->attributes);
    if (attributes.type == FileType::directory) attributes.version = node->attributes.version;
    if (attributes.version == node->attributes.version) attributes.mtime = node->attributes.mtime;
    // A new file has a version of our own until all its changes are flushed, and one of those may set its mtime.
    if (attributes.mtime != node->attributes.mtime) unknown.push_back(file);
    attributes.access.reset();
  });
  return unknown;
}

template <class Args>
void Remote::absorb(const Args& args, typename Args::Reply& reply, const MetadataCache::Source& source) {
  const auto keep_attributes = [&](const Handle& file, Attributes& attributes, const MetadataCache::Source& from) {
    metadata_.absorb(file, attributes, from);
    // Replies can arrive out of order, and the kernel believes whatever it hears last. So the cached attributes replace
    // older ones in a reply. A reply with content keeps its own, which say what version the content is of.
    const Node* node = metadata_.find(file);
    if (node != nullptr && attributes.seen != Timestamp::none && attributes.seen < node->attributes.seen &&
        attributes.type == FileType::regular && !BringsContent<Args>) {
      attributes = node->attributes;
    }
  };

  for_each_wcc(args, reply, [&](const Handle& file, const Wcc& wcc) {
    // A file with delayed names takes in only changes that are known to be ours.
    if (!wcc.after || (!wcc.before && metadata_.backlog().has(file))) return metadata_.distrust(file);
    metadata_.absorb(file, *wcc.after, source, wcc.before ? std::optional(wcc.before->version) : std::nullopt);
  });
  if constexpr (OneOf<Args, ReaddirArgs>) {
    for (DirectoryEntry& entry : reply.entries) {
      if (entry.file && entry.attributes)
        keep_attributes(*entry.file, *entry.attributes,
                        {source.credential, source.sending, &args.directory, entry.name});
    }
    if (reply.attributes) keep_attributes(args.directory, *reply.attributes, source);
  } else {
    for_each_plain_attributes(args, reply, [&](const Handle& file, Attributes& attributes) {
      MetadataCache::Source placed = source;
      place(args, reply, file, placed);
      keep_attributes(file, attributes, placed);
    });
  }

  for (const SideEffect& effect : reply.side_effects) {
    if (!effect.attributes) metadata_.erase(effect.file);
    if (effect.gone) blocks_.erase(effect.file);
  }
  bool unknown = reply.status == Status::stale;
  if constexpr (OneOf<Args, LinkArgs>) unknown = !reply.attributes;
  if (unknown) for_each_handle(args, [&](const Handle& file) { metadata_.distrust(file); });
  if (reply.ok() || (OneOf<Args, LookupArgs> && reply.status == Status::no_entry)) learn(args, std::as_const(reply));
}

#define TAILORFS_INSTANTIATE(Args) template Task<Args::Reply> Remote::ask(Caller, Args);
TAILORFS_OPERATIONS(TAILORFS_INSTANTIATE)
TAILORFS_WHOLE_FILE_CALLS(TAILORFS_INSTANTIATE)
TAILORFS_INSTANTIATE(link::ReplayArgs)

Task<link::TreeReply> Remote::ask(Caller caller, link::TreeArgs args) {
  for (const ReaddirArgs& page : args.directories) co_await metadata_.backlog().catch_up(page.directory);
  MetadataCache::Source source{caller.credential};
  link::TreeReply reply = co_await link_.call(caller, args, &source.sending);
  FolderGaps gaps(link_, metadata_);
  for (const link::TreeReply::Page& page : reply.pages) gaps.find(page.args, page.reply);
  if (!gaps.empty()) co_await gaps.close(caller);
  for (link::TreeReply::Page& page : reply.pages) absorb(page.args, page.reply, source);
  metadata_.trim();
  co_return reply;
}

Task<link::FetchReply> Remote::ask(Caller caller, link::FetchArgs args) {
  for (const ReadArgs& read : args.reads) co_await metadata_.backlog().catch_up(read.file);
  MetadataCache::Source source{caller.credential};
  link::FetchReply reply = co_await link_.call(caller, args, &source.sending);
  reply.reads.resize(args.reads.size(), failure<ReadReply>(Status::io));
  for (const ReadReply& read : reply.reads) count(DataSource::server, read.data.size());
  for (size_t i = 0; i < reply.reads.size(); ++i) absorb(args.reads[i], reply.reads[i], source);
  metadata_.trim();
  co_return reply;
}

Task<link::SeekReply> Remote::ask(Caller caller, link::SeekArgs args) {
  for (const link::SeekArgs::Run& run : args.runs) co_await metadata_.backlog().catch_up(run.read.file);
  MetadataCache::Source source{caller.credential};
  link::SeekReply reply = co_await link_.call(caller, args, &source.sending);
  reply.runs.resize(args.runs.size(), {failure<FileReply>(Status::io)});
  for (size_t i = 0; i < reply.runs.size(); ++i)
    absorb(GetattrArgs{args.runs[i].read.file}, reply.runs[i].file, source);
  metadata_.trim();
  co_return reply;
}

void Remote::keep(const Handle& file, Version version, uint64_t block, std::string_view data, DataSource source) {
  count(source, data.size());
  const Node* node = metadata_.find(file);
  if (node == nullptr || node->attributes.version != version) return;
  blocks_.move_on(file, version, node->attributes.size);
  if (source != DataSource::older_copy || !blocks_.renew(file, version, block, data))
    blocks_.store(file, version, block, data);
}

bool Remote::is_latest(const Handle& file, Version version) {
  const Node* node = metadata_.find(file);
  return node != nullptr && node->attributes.version == version;
}

void Remote::learn(const LookupArgs& args, const LookupReply& reply) {
  if (!reply.directory_attributes || is_dot_or_dot_dot(args.name)) return;
  Name name = reply.ok() ? name_for(args.name, reply.file, reply.attributes) : Name{args.name, false};
  name.is_only_looked_up = reply.ok();
  metadata_.set_names(args.directory, reply.directory_attributes->version, {&name, 1});
}

void Remote::learn(const ReadlinkArgs& args, const ReadlinkReply& reply) {
  metadata_.set_target(args.file, reply.target);
}

void Remote::learn(const ReadArgs& args, const ReadReply& reply) {
  if (!reply.attributes || !is_latest(args.file, reply.attributes->version)) return;
  const uint64_t size = reply.attributes->size;
  const uint64_t end = args.offset + reply.data.size();
  blocks_.move_on(args.file, reply.attributes->version, size);
  for (uint64_t at = (args.offset + kBlockSize - 1) / kBlockSize * kBlockSize; at < std::min(end, size);
       at += kBlockSize) {
    const uint64_t length = std::min(kBlockSize, size - at);
    if (at + length > end) break;
    blocks_.store(args.file, reply.attributes->version, at / kBlockSize,
                  reply.data.view().substr(at - args.offset, length));
  }
}

void Remote::learn(const ReaddirArgs& args, const ReaddirReply& reply) {
  if (!reply.attributes) return;
  std::vector<Name> names;
  for (const DirectoryEntry& entry : reply.entries) names.push_back({entry.name, true, entry.file, entry.file_id});
  const uint64_t end = reply.eof ? Node::kWhole : reply.entries.empty() ? 0 : reply.entries.back().cookie;
  metadata_.set_names(args.directory, reply.attributes->version, names, {args.cookie, end});
}

void Remote::patch(const Handle& file, const Wcc& wcc, std::optional<uint64_t> cut,
                   std::span<const link::ReplayArgs::Extent> extents) {
  if (!wcc.before || !wcc.after) return;
  // If the new size is not what our change would give, a direct writer came in between, and the cached blocks cannot be
  // carried over to the new version.
  uint64_t least = std::min(wcc.before->size, cut.value_or(UINT64_MAX));
  for (const auto& extent : extents) least = std::max(least, extent.offset + extent.data.size());
  if (cut ? wcc.after->size < least : wcc.after->size != least) return;
  blocks_.apply(file, {*wcc.before, wcc.after->version, is_latest(file, wcc.after->version), cut, extents});
}

void Remote::learn(const WriteArgs& args, const WriteReply& reply) {
  const uint64_t offset = args.offset == link::kEndOfFile && reply.wcc.before ? reply.wcc.before->size : args.offset;
  const link::ReplayArgs::Extent written{offset, args.data.slice(0, reply.count)};
  patch(args.file, reply.wcc, std::nullopt, {&written, 1});
}

void Remote::learn(const SetattrArgs& args, const SetattrReply& reply) {
  patch(args.file, reply.wcc, args.changes.size, {});
}

void Remote::learn(const link::ReplayArgs& args, const link::ReplayReply& reply) {
  patch(args.file, reply.wcc, args.resize ? std::optional(args.resize->cut) : std::nullopt, args.extents);
}

// Records a name that our own change made or removed. Without `wcc.before`, `wcc.after` may include others' changes
// too, so nothing is recorded.
void Remote::set_name(const Handle& directory, const Wcc& wcc, const Name& name) {
  if (!wcc.before || !wcc.after) return;
  if (name.exists && (!name.file || name.file_id == 0)) return metadata_.erase(directory);
  metadata_.set_names(directory, wcc.after->version, {&name, 1});
}

void Remote::learn(const CreateArgs& args, const CreateReply& reply) {
  const Wcc& parent = reply.directory_wcc;
  set_name(args.directory, parent, name_for(args.name, reply.file, reply.attributes));
  if (!parent.before || !parent.after || !reply.file || !reply.attributes) return;
  if (args.type == FileType::symlink) metadata_.set_target(*reply.file, args.target);
  if (args.type == FileType::directory && !metadata_.is_in_unlisted(args.directory)) {
    const std::array dots{name_for(".", std::nullopt, reply.attributes), name_for("..", std::nullopt, parent.after)};
    metadata_.set_names(*reply.file, reply.attributes->version, dots, {0, Node::kWhole});
  }
}

void Remote::learn(const RemoveArgs& args, const RemoveReply& reply) {
  set_name(args.directory, reply.directory_wcc, {args.name, false});
}

void Remote::learn(const RenameArgs& args, const RenameReply& reply) {
  const SideEffect moved = reply.side_effects.empty() ? SideEffect() : reply.side_effects.front();
  set_name(args.from_directory, reply.from_wcc, {args.from_name, false});
  set_name(args.to_directory, reply.to_wcc, name_for(args.to_name, moved.file, moved.attributes));
}

void Remote::learn(const LinkArgs& args, const LinkReply& reply) {
  set_name(args.directory, reply.directory_wcc, name_for(args.name, args.file, reply.attributes));
}

}  // namespace tailorfs
