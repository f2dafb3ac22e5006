#pragma once

#include "proxy-client/api/client_file_system.h"
#include "proxy-client/consistency/consistency.h"
#include "proxy-client/fetch/cached_listings.h"
#include "proxy-client/fetch/prefetcher.h"
#include "rpc/fs/walk.h"

namespace tailorfs {

// Answers from the cache what the consistency model and the caller's access allow, and asks the server otherwise.
// Changes go through.
class CachedFiles {
 public:
  CachedFiles(Runtime& runtime, Link& link, MetadataCache& metadata, BlockCache& blocks, Prefetch prefetch);

  void set_model(ClientConsistency* model) { model_ = model; }
  // While `is_offline` returns true, reads are answered from the cache even if the consistency model forbids it.
  // Changes never are.
  void set_offline(std::function<bool()> is_offline) { is_offline_ = std::move(is_offline); }
  ClientConsistency& model() { return *model_; }
  Remote& remote() { return remote_; }
  WalkContext walk_context();
  void stop_prefetching() {
    prefetcher_.stop();
    fetcher_.free_memory(Instant::max());
  }

  // Null unless it may be used without asking. The pointer holds until the next call.
  const Node* usable(const Handle& file, Use use = Use::browse);
  Duration lifetime(const Handle& file);

  Task<FileReply> serve(Caller caller, GetattrArgs args, Use use);
  Task<LookupReply> serve(Caller caller, LookupArgs args, Use use);
  Task<AccessReply> serve(Caller caller, AccessArgs args);
  Task<ReadlinkReply> serve(Caller caller, ReadlinkArgs args);
  Task<ReadReply> serve(Caller caller, ReadArgs args);
  Task<ReaddirReply> serve(Caller caller, ReaddirArgs args);
  Task<FsinfoReply> serve(Caller caller, FsinfoArgs args) { return ask_once(caller, args, &fsinfo_); }
  Task<PathconfReply> serve(Caller caller, PathconfArgs args) { return ask_once(caller, args, &pathconf_); }
  template <class Args>
  Task<typename Args::Reply> serve(Caller caller, Args args) {
    return remote_.ask(caller, std::move(args));
  }

  // Counts the part of a read that delayed writes have answered. If that is not all of it, `serve` counts the read.
  void count_local_read(uint64_t bytes, bool is_whole) {
    hit_bytes_ += bytes;
    if (is_whole) ++data_hits_.hits;
  }
  void report(ClientStatus& status) const;

 private:
  Duration lifetime(const Node& node);
  // Waits for whatever is likely to bring a file of `directory` into the cache. Says whether there was any.
  Task<bool> wait_for_news(Caller caller, Handle directory, Use use);
  Task<bool> wait_for_poll();
  // As `usable`, or else what may be shown offline.
  const Node* readable(const Handle& file, Use use = Use::browse);
  // Null also unless the caller is known to have one of the `needed` rights.
  const Node* readable_by(const Caller& caller, const Handle& file, uint32_t needed, Use use = Use::browse);
  std::optional<LookupReply> cached_lookup(const Caller& caller, const LookupArgs& args, Use use);
  template <class Args>
  Task<typename Args::Reply> miss(Caller caller, Args args);
  template <class Args>
  Task<typename Args::Reply> ask_once(Caller caller, Args args, std::optional<typename Args::Reply>* kept);

  Runtime& runtime_;
  Link& link_;
  MetadataCache& metadata_;
  BlockCache& blocks_;
  ClientConsistency* model_ = nullptr;
  std::function<bool()> is_offline_;
  Remote remote_;
  BlockFetcher fetcher_;
  CachedListings listings_;
  Prefetcher prefetcher_;
  std::optional<FsinfoReply> fsinfo_;
  std::optional<PathconfReply> pathconf_;
  HitCount metadata_hits_;
  HitCount data_hits_;
  uint64_t hit_bytes_ = 0;
};

}  // namespace tailorfs
