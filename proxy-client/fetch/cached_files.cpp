#include "proxy-client/fetch/cached_files.h"

#include "rpc/fs/listing.h"

namespace tailorfs {
namespace {

constexpr Duration kPollPatience = 1s;

// Cuts a page of the link down to what the caller asked for.
void fit(const ReaddirArgs& args, ReaddirReply& reply) {
  ListingBudget budget(args);
  const auto rest = std::ranges::find_if(reply.entries, [&](const DirectoryEntry& entry) {
    return !budget.take(entry.name, entry.file.value_or(Handle()).view().size());
  });
  reply.eof = reply.eof && rest == reply.entries.end();
  reply.entries.erase(rest, reply.entries.end());
  if (reply.ok() && reply.entries.empty() && !reply.eof) reply.status = Status::too_small;
  if (args.plus) return;
  for (DirectoryEntry& entry : reply.entries) entry = {std::move(entry.name), entry.file_id, entry.cookie};
}

}  // namespace

CachedFiles::CachedFiles(Runtime& runtime, Link& link, MetadataCache& metadata, BlockCache& blocks, Prefetch prefetch)
    : runtime_(runtime),
      link_(link),
      metadata_(metadata),
      blocks_(blocks),
      remote_(link, metadata, blocks),
      fetcher_(runtime, remote_, blocks, link.downstream()),
      listings_({runtime, metadata, remote_, [this](const Handle& file) { return readable(file); },
                 [this] { return is_offline_(); }}),
      prefetcher_(walk_context(), prefetch) {}

WalkContext CachedFiles::walk_context() {
  return {runtime_, remote_, metadata_, blocks_, fetcher_, link_.downstream(), [this](const Handle& file) {
            return usable(file);
          }};
}

// One answer to a late poll makes the whole cache usable again.
Task<bool> CachedFiles::wait_for_poll() {
  const bool is_overdue = model_->is_overdue() && !is_offline_();
  if (is_overdue) co_await runtime_.wait_for(link_.polled, kPollPatience);
  co_return is_overdue;
}

Task<bool> CachedFiles::wait_for_news(Caller caller, Handle directory, Use use) {
  if (use == Use::open && model_->asks_on_open()) co_return false;
  if (const bool polled = co_await wait_for_poll(); polled) co_return true;
  if (directory.empty() || !prefetcher_.note_name_miss(caller, directory)) co_return false;
  co_await prefetcher_.list(directory);
  co_return true;
}

Duration CachedFiles::lifetime(const Node& node) {
  if (!metadata_.is_granted(node)) return {};
  Trust trust = node.trust;
  const Duration left = model_->lifetime(node.file, trust);
  if (trust.since != node.trust.since) metadata_.set_trust(node.file, trust);
  return std::max(left, Duration());
}

Duration CachedFiles::lifetime(const Handle& file) {
  const Node* node = metadata_.find(file);
  return node == nullptr ? Duration() : lifetime(*node);
}

const Node* CachedFiles::usable(const Handle& file, Use use) {
  if (use == Use::open && model_->asks_on_open()) return nullptr;
  const Node* node = metadata_.find(file);
  return node != nullptr && lifetime(*node) > 0s ? node : nullptr;
}

// Offline, a file that is known to have changed is refused. Such a folder is not, since paths to unchanged files lead
// through it.
const Node* CachedFiles::readable(const Handle& file, Use use) {
  if (!is_offline_()) return usable(file, use);
  const Node* node = metadata_.find(file);
  if (node == nullptr) return nullptr;
  return MetadataCache::is_undisputed(*node) || node->attributes.type == FileType::directory ? node : nullptr;
}

const Node* CachedFiles::readable_by(const Caller& caller, const Handle& file, uint32_t needed, Use use) {
  const Node* node = readable(file, use);
  return node != nullptr && (node->access_of(caller.credential).value_or(0) & needed) != 0 ? node : nullptr;
}

template <class Args>
Task<typename Args::Reply> CachedFiles::miss(Caller caller, Args args) {
  ++metadata_hits_.misses;
  caller.priority = Priority::foreground;
  return remote_.ask(caller, std::move(args));
}

Task<FileReply> CachedFiles::serve(Caller caller, GetattrArgs args, Use use) {
  const Node* node = readable(args.file, use);
  const bool is_hit = node != nullptr;
  if (const Node* old = is_hit ? nullptr : metadata_.find(args.file)) {
    const bool has_news = co_await wait_for_news(caller, old->parent, use);
    if (has_news) node = readable(args.file, use);
  }
  if (node == nullptr) co_return co_await miss(caller, args);
  ++(is_hit ? metadata_hits_.hits : metadata_hits_.misses);
  co_return FileReply{{}, node->attributes};
}

Task<AccessReply> CachedFiles::serve(Caller caller, AccessArgs args) {
  const Node* node = readable(args.file);
  const auto granted = node == nullptr ? std::nullopt : node->access_of(caller.credential);
  if (!granted) co_return co_await miss(caller, args);
  ++metadata_hits_.hits;
  co_return AccessReply{{{}, node->attributes}, *granted & args.wanted};
}

Task<ReadlinkReply> CachedFiles::serve(Caller caller, ReadlinkArgs args) {
  const Node* node = readable(args.file);
  if (node == nullptr || !node->target) co_return co_await miss(caller, args);
  ++metadata_hits_.hits;
  co_return ReadlinkReply{{{}, node->attributes}, *node->target};
}

std::optional<LookupReply> CachedFiles::cached_lookup(const Caller& caller, const LookupArgs& args, Use use) {
  const Node* directory = readable_by(caller, args.directory, may::lookup, use);
  if (directory == nullptr || directory->attributes.type != FileType::directory) return std::nullopt;
  const bool knows_missing_names = MetadataCache::is_undisputed(*directory);
  LookupReply reply{.directory_attributes = directory->attributes};
  if (args.name == "..") {
    // The parent in which the folder was last seen is the answer, if that parent's cached names still have it.
    const std::string own_name = directory->name;
    const Node* parent = own_name.empty() ? nullptr : readable(Handle(directory->parent), use);
    if (parent == nullptr ||
        metadata_.find_name(*parent, own_name).value_or(MetadataCache::Name()).file != args.directory)
      return std::nullopt;
    reply.file = parent->file;
    reply.attributes = parent->attributes;
    return reply;
  }
  const auto name =
      args.name == "." ? MetadataCache::Name{.file = args.directory} : metadata_.find_name(*directory, args.name);
  if (name && !name->exists) {
    if (!knows_missing_names) return std::nullopt;
    reply.status = Status::no_entry;
    return reply;
  }
  const Node* file = name && name->file ? readable(*name->file, use) : nullptr;
  if (file == nullptr) return std::nullopt;
  reply.file = file->file;
  reply.attributes = file->attributes;
  return reply;
}

Task<LookupReply> CachedFiles::serve(Caller caller, LookupArgs args, Use use) {
  if (const Status fault = check_name(args.name); fault != Status::ok) co_return failure<LookupReply>(fault);
  std::optional<LookupReply> reply = cached_lookup(caller, args, use);
  const bool is_hit = reply.has_value();
  if (!is_hit && !is_dot_or_dot_dot(args.name)) {
    const Handle worth_listing = metadata_.may_be_unlisted(args.name) ? Handle() : args.directory;
    const bool has_news = co_await wait_for_news(caller, worth_listing, use);
    if (has_news) reply = cached_lookup(caller, args, use);
  }
  prefetcher_.note_use(args.directory, false);
  if (!reply) co_return co_await miss(caller, args);
  ++(is_hit ? metadata_hits_.hits : metadata_hits_.misses);
  co_return std::move(*reply);
}

Task<ReaddirReply> CachedFiles::serve(Caller caller, ReaddirArgs args) {
  listings_.begin(args);
  std::optional<ReaddirReply> page = listings_.page(caller, args);
  const bool is_hit = page.has_value();
  if (!page) {
    if (const bool polled = co_await wait_for_poll(); polled) page = listings_.page(caller, args);
  }
  if (!page) page = co_await listings_.repair_page(caller, args);
  if (!page && prefetcher_.note_listing_miss(caller, args.directory, args.cookie == 0)) {
    co_await prefetcher_.list(args.directory);
    page = listings_.page(caller, args);
  }
  prefetcher_.note_use(args.directory, true);
  if (page) {
    ++(is_hit ? metadata_hits_.hits : metadata_hits_.misses);
    co_return std::move(*page);
  }
  // Ask for a large page only if the cache can keep it for the calls that follow. It keeps a listing only from its
  // start, without gaps.
  const Node* directory = metadata_.find(args.directory);
  const bool reads_on = args.cookie == 0 || (directory != nullptr && directory->listed_to >= args.cookie);
  const uint32_t size = reads_on ? kMaxTransfer : std::max<uint32_t>(args.max_bytes, 32 * KiB);
  const ReaddirArgs large{.directory = args.directory, .cookie = args.cookie, .max_bytes = size, .plus = true};
  ReaddirReply reply = co_await miss(caller, large);
  listings_.note_answer(args.directory, reply.attributes);
  fit(args, reply);
  co_return reply;
}

Task<ReadReply> CachedFiles::serve(Caller caller, ReadArgs args) {
  args.count = std::min(args.count, kMaxTransfer);
  std::optional<Attributes> attributes;
  bool waited = false;
  if (model_->is_overdue()) waited = co_await wait_for_poll();
  if (const Node* node = readable_by(caller, args.file, may::read | may::execute)) {
    attributes = node->attributes;
  } else if (const Node* old = metadata_.find(args.file);
             old != nullptr && fetcher_.is_worth_revalidating(args, old->attributes)) {
    const AccessArgs revalidate{args.file};
    const AccessReply access = co_await remote_.ask(caller, revalidate);
    if ((access.granted & (may::read | may::execute)) != 0) attributes = access.attributes;
    waited = true;
  }

  if (attributes && attributes->type == FileType::regular && attributes->seen != Timestamp::none &&
      attributes->size <= INT64_MAX) {
    ReadReply reply{{{}, attributes}};
    const ByteRange wanted = ByteRange::at(args.offset, args.count);
    const ByteRange range{std::min(wanted.begin, attributes->size), std::min(wanted.end, attributes->size)};
    reply.eof = range.end == attributes->size;
    BlockFetcher::Fetched fetched{Bytes()};
    const auto note_read = [&](bool missed) { prefetcher_.note_read(caller, args.file, attributes->size, missed); };
    if (range.size() > 0) fetched = co_await fetcher_.read(caller, args.file, *attributes, range, std::cref(note_read));
    if (fetched.data) {
      ++(waited || fetched.waited ? data_hits_.misses : data_hits_.hits);
      if (!waited && !fetched.waited) hit_bytes_ += fetched.data->size();
      reply.data = std::move(*fetched.data);
      co_return reply;
    }
  }
  // The origin has rules of its own, such as that an owner may always read, and its answer is always right.
  ++data_hits_.misses;
  caller.priority = Priority::foreground;
  co_return co_await remote_.ask(caller, args);
}

template <class Args>
Task<typename Args::Reply> CachedFiles::ask_once(Caller caller, Args args, std::optional<typename Args::Reply>* kept) {
  const Node* node = readable(args.file);
  if (*kept && node != nullptr) {
    (*kept)->attributes = node->attributes;
    co_return **kept;
  }
  const typename Args::Reply reply = co_await miss(caller, args);
  if (reply.ok()) *kept = reply;
  co_return reply;
}

template Task<FsinfoReply> CachedFiles::ask_once(Caller, FsinfoArgs, std::optional<FsinfoReply>*);
template Task<PathconfReply> CachedFiles::ask_once(Caller, PathconfArgs, std::optional<PathconfReply>*);

void CachedFiles::report(ClientStatus& status) const {
  status.metadata = metadata_hits_;
  status.data = data_hits_;
  status.bytes_from_cache = hit_bytes_;
  status.bytes_from_server = remote_.fetched_bytes(DataSource::server);
  status.bytes_from_peers = remote_.fetched_bytes(DataSource::peer);
  status.bytes_unchanged = remote_.fetched_bytes(DataSource::older_copy);
  status.prefetched_bytes = fetcher_.prefetched_bytes();
}

}  // namespace tailorfs
