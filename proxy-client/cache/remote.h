#pragma once

#include "proxy-client/cache/block_cache.h"
#include "proxy-client/cache/metadata_cache.h"

namespace tailorfs {

enum class DataSource : uint8_t { server, peer, older_copy };

// Sends calls to the server, and keeps in the cache whatever the replies tell. A call first waits until the backlog of
// its files has reached the origin.
class Remote {
 public:
  Remote(Link& link, MetadataCache& metadata, BlockCache& blocks) : link_(link), metadata_(metadata), blocks_(blocks) {}

  template <link::Operation Args>
  Task<typename Args::Reply> ask(Caller caller, Args args);
  Task<link::TreeReply> ask(Caller caller, link::TreeArgs args);
  Task<link::FetchReply> ask(Caller caller, link::FetchArgs args);
  // Caches only the attributes. The caller passes each block to `keep` once it has the data.
  Task<link::SeekReply> ask(Caller caller, link::SeekArgs args);
  // Caches a block that the server has sent, or that matches the server's digest.
  void keep(const Handle& file, Version version, uint64_t block, std::string_view data, DataSource source);
  uint64_t fetched_bytes(DataSource source) const { return fetched_bytes_.at(static_cast<size_t>(source)); }

 private:
  using Name = MetadataCache::Name;

  template <class Args>
  std::vector<Handle> show_backlog(const Args& args, typename Args::Reply& reply,
                                   const std::unordered_set<Handle>& flushed);
  template <class Args>
  void absorb(const Args& args, typename Args::Reply& reply, const MetadataCache::Source& source);
  void count(DataSource source, uint64_t bytes) { fetched_bytes_.at(static_cast<size_t>(source)) += bytes; }
  bool is_latest(const Handle& file, Version version);
  void patch(const Handle& file, const Wcc& wcc, std::optional<uint64_t> cut,
             std::span<const link::ReplayArgs::Extent> extents);
  void set_name(const Handle& directory, const Wcc& wcc, const Name& name);

  // What each successful reply tells beside attributes.
  void learn(const auto& /*args*/, const auto& /*reply*/) {}
  void learn(const LookupArgs& args, const LookupReply& reply);
  void learn(const ReadlinkArgs& args, const ReadlinkReply& reply);
  void learn(const ReadArgs& args, const ReadReply& reply);
  void learn(const ReaddirArgs& args, const ReaddirReply& reply);
  void learn(const WriteArgs& args, const WriteReply& reply);
  void learn(const SetattrArgs& args, const SetattrReply& reply);
  void learn(const link::ReplayArgs& args, const link::ReplayReply& reply);
  void learn(const CreateArgs& args, const CreateReply& reply);
  void learn(const RemoveArgs& args, const RemoveReply& reply);
  void learn(const RenameArgs& args, const RenameReply& reply);
  void learn(const LinkArgs& args, const LinkReply& reply);

  Link& link_;
  MetadataCache& metadata_;
  BlockCache& blocks_;
  std::array<uint64_t, 3> fetched_bytes_{};
};

}  // namespace tailorfs
