#include "test/sim/world/quirks.h"

#include "rpc/fs/listing.h"
#include "rpc/fs/walk.h"
#include "test/sim/world/memory_origin.h"

namespace tailorfs::sim {
namespace {

class QuirkyOrigin final : public FileSystemOf<QuirkyOrigin> {
 public:
  QuirkyOrigin(MemoryOrigin& origin, Quirks quirks) : origin_(origin), quirks_(std::move(quirks)) {}

  Task<Handle> root() override { return origin_.files().root(); }

  template <class Args>
  Task<typename Args::Reply> serve(Caller caller, Args args) {
    if (const Status status = refusal(args); status != Status::ok) co_return failure<typename Args::Reply>(status);
    if constexpr (OneOf<Args, ReaddirArgs>) args.max_bytes = std::min(args.max_bytes, quirks_.most_listing_bytes);
    typename Args::Reply reply = co_await origin_.files().call(caller, args);
    if (reply.ok()) bend(args, reply);
    for_each_attributes(args, reply, [this](const Handle& file, Attributes& attributes) {
      if (mounted_.contains(file)) ++attributes.fsid;
      if (attributes.type != FileType::directory) return;
      if (quirks_.counts_no_subfolders) attributes.links = 1;
      if (quirks_.sizes_folders_by_content) attributes.size = 100 * GiB;
    });
    co_return reply;
  }

 private:
  static Status lacking(bool lacks) { return lacks ? Status::not_supported : Status::ok; }
  Status to_gain_link(const Handle& file) {
    const FileReply now = origin_.tree().apply(kRoot, GetattrArgs{file});
    return now.attributes && now.attributes->links >= quirks_.most_links ? Status::too_many_links : Status::ok;
  }

  static Status refusal(const auto& /*args*/) { return Status::ok; }
  Status refusal(const FsstatArgs& /*args*/) const { return lacking(quirks_.lacks_fsstat); }
  Status refusal(const PathconfArgs& /*args*/) const { return lacking(quirks_.lacks_pathconf); }
  Status refusal(const ReaddirArgs& args) const { return lacking(args.plus && quirks_.lacks_readdirplus); }
  Status refusal(const LinkArgs& args) { return to_gain_link(args.file); }
  Status refusal(const CreateArgs& args) {
    return args.type == FileType::directory ? to_gain_link(args.directory) : Status::ok;
  }

  static void bend(const auto& /*args*/, auto& /*reply*/) {}
  void bend(const FsstatArgs& /*args*/, FsstatReply& reply) const {
    if (quirks_.counts_no_space) reply = {{{}, reply.attributes}};
  }
  void bend(const FsinfoArgs& /*args*/, FsinfoReply& reply) const {
    reply.properties = quirks_.claimed_properties.value_or(reply.properties);
  }
  void bend(const PathconfArgs& /*args*/, PathconfReply& reply) const {
    reply.max_links = quirks_.claimed_links.value_or(reply.max_links);
    reply.max_name = quirks_.claimed_name_length.value_or(reply.max_name);
  }
  void bend(const LookupArgs& args, LookupReply& reply) { reach(args.directory, args.name, reply.file); }
  void bend(const ReaddirArgs& args, ReaddirReply& reply) {
    std::erase_if(reply.entries, [this](const DirectoryEntry& entry) { return quirks_.unlisted.contains(entry.name); });
    for (const DirectoryEntry& entry : reply.entries) {
      if (entry.file) reach(args.directory, entry.name, *entry.file);
    }
  }

  void reach(const Handle& directory, const std::string& name, const Handle& file) {
    const bool is_mount = quirks_.unlisted_are_mounts && quirks_.unlisted.contains(name);
    if (is_mount || (mounted_.contains(directory) && !is_dot_or_dot_dot(name))) mounted_.insert(file);
  }

  MemoryOrigin& origin_;
  Quirks quirks_;
  std::set<Handle> mounted_;
};

}  // namespace

std::unique_ptr<FileSystem> with_quirks(MemoryOrigin& origin, Quirks quirks) {
  return std::make_unique<QuirkyOrigin>(origin, std::move(quirks));
}

}  // namespace tailorfs::sim
