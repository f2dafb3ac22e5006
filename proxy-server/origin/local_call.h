#pragma once

#include <vector>

#include "proxy-server/origin/actor.h"
#include "proxy-server/origin/place_table.h"

namespace tailorfs {

// One NFSv3 operation on a local tree, as knfsd would do it, from start to end on one worker. Each `run` takes the
// files that the handles among its arguments name, in the order of `for_each_handle`. Arguments have passed `screen`.
// Replies to changes carry no wcc data.
class LocalCall {
 public:
  // `sightings` gets what the call finds out about names, even if it fails.
  LocalCall(LocalTree& tree, Actor& actor, std::vector<Sighting>& sightings)
      : tree_(tree), actor_(actor), sightings_(sightings) {}

  // In local_file_calls.cpp.
  static FileReply run(const GetattrArgs& args, const LocalFile& file);
  SetattrReply run(const SetattrArgs& args, const LocalFile& file);
  AccessReply run(const AccessArgs& args, const LocalFile& file);
  ReadlinkReply run(const ReadlinkArgs& args, const LocalFile& file);
  ReadReply run(const ReadArgs& args, const LocalFile& file);
  WriteReply run(const WriteArgs& args, const LocalFile& file);
  CommitReply run(const CommitArgs& args, const LocalFile& file);
  static FsstatReply run(const FsstatArgs& args, const LocalFile& file);
  static FsinfoReply run(const FsinfoArgs& args, const LocalFile& file);
  static PathconfReply run(const PathconfArgs& args, const LocalFile& file);

  // In local_name_calls.cpp.
  LookupReply run(const LookupArgs& args, const LocalFile& directory);
  ReaddirReply run(const ReaddirArgs& args, const LocalFile& directory);
  CreateReply run(const CreateArgs& args, const LocalFile& directory);
  RemoveReply run(const RemoveArgs& args, const LocalFile& directory);
  RenameReply run(const RenameArgs& args, const LocalFile& from, const LocalFile& to);
  LinkReply run(const LinkArgs& args, const LocalFile& file, const LocalFile& directory);

 private:
  Result<UniqueFd> open_data(const LocalFile& file, int flags);
  Result<UniqueFd> open_to_write(const LocalFile& file);
  Result<void> change(const LocalFile& file, const NewAttributes& changes);
  Result<void> sync(const LocalFile& file);

  Result<LocalFile> make(const CreateArgs& args, const LocalFile& directory, mode_t mode);
  Result<void> initialize(const CreateArgs& args, const LocalFile& file, uint32_t lost_to_umask);
  Result<void> reuse(const CreateArgs& args, const LocalFile& file);
  void note(Sighting::Kind kind, const LocalFile& file, const LocalFile& directory, const std::string& name);
  void note_unlinked(const LocalFile& file, const LocalFile& directory, const std::string& name);

  LocalTree& tree_;
  Actor& actor_;
  std::vector<Sighting>& sightings_;
};

template <class R>
R failure(const Error& error) {
  return failure<R>(from_errno(error.code));
}

// A reply that says no more than how `outcome` ended.
template <class R>
R reply_for(const Result<void>& outcome) {
  return outcome ? R() : failure<R>(outcome.error());
}

}  // namespace tailorfs
