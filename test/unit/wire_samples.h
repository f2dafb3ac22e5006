#pragma once

#include <random>

#include "common/base/pack.h"
#include "rpc/fs/walk.h"
#include "rpc/link/lock_calls.h"
#include "rpc/link/shared_trees.h"
#include "rpc/link/sharing.h"
#include "rpc/link/wait_reason.h"
#include "rpc/link/whole_file.h"

namespace tailorfs::test {

// Makes up the parts of messages. Seed 0 leaves out every optional part and fails every reply, seed 1 does neither,
// and the other seeds mix them. A seed gives the same values with every compiler, so calls stand only in braces and
// in statements of their own, where their order is fixed.
class Samples {
 public:
  explicit Samples(uint32_t seed) : seed_(seed), random_(seed + 1) {}

  // The length of each row (see link1.x) in what has been made so far, in the order of the wire.
  std::vector<uint32_t> rows;

  bool flip() { return seed_ < 2 ? seed_ == 1 : below(3) != 0; }
  uint32_t below(uint32_t bound) { return word() % bound; }
  uint32_t word() { return random_() >> 4; }
  template <class T = uint64_t>
  T hyper() {
    return T{uint64_t{word()} * 0x1'0000'0003};
  }
  template <class T>
  T up_to(T last, uint32_t first = 0) {
    return static_cast<T>(first + below(static_cast<uint32_t>(last) + 1 - first));
  }
  Duration period() { return Duration(1 + hyper()); }
  WallTime time() { return WallTime(period()); }
  std::string text() { return std::to_string(hyper()).substr(0, 1 + seed_ % 5); }
  Handle handle() { return Handle::copy_of(text()); }
  Bytes data() { return flip() ? Bytes(text()) : Bytes(); }
  Address address() { return {"10.0.0.1", static_cast<uint16_t>(1 + below(9999))}; }
  Status status() { return flip() ? Status::ok : Status::stale; }

  template <class T>
  std::optional<T> maybe(T value) {
    return flip() ? std::optional(value) : std::nullopt;
  }
  auto list(auto make) {
    std::vector<std::invoke_result_t<decltype(make), Samples&>> all;
    while (all.size() < 2 && flip()) all.push_back(std::invoke(make, *this));
    return all;
  }

  Credential credential() {
    Credential who{word(), word()};
    for (const uint32_t group : list(&Samples::word)) who.add_group(group);
    return who;
  }
  NewTime new_time() { return {flip() ? up_to(NewTime::How::given, 1) : NewTime::How::keep, time()}; }
  NewAttributes changes() {
    return {maybe(word()), maybe(word()), maybe(word()), maybe(hyper()), new_time(), new_time()};
  }
  template <class T = Wcc::Before>
  T state() {
    return {hyper(), time(), time(), hyper<Version>()};
  }
  ByteRange range() { return {word(), hyper()}; }
  link::ReplayArgs::Extent block() { return {word() * kBlockSize, data()}; }

  // Each of these adds to the rows that `conclude` ends a reply with.
  Attributes attributes() {
    ++notes_;
    return {up_to(FileType::fifo, 1), below(07777),  word(),           word(), word(), hyper(), hyper(),
            {word(), word()},         hyper(),       hyper(),          time(), time(), time(),  hyper<Version>(),
            hyper<Timestamp>(),       maybe(word()), up_to(Grant::all)};
  }
  std::optional<Attributes> maybe_attributes() { return flip() ? std::optional(attributes()) : std::nullopt; }
  Wcc wcc() {
    const Wcc made{maybe(state()), maybe_attributes()};
    if (made.before) ++versions_;
    return made;
  }
  // Attributes that come without their file's handle get no note.
  void name_file(std::optional<Handle>& file, std::optional<Attributes>& its) {
    file = maybe(handle());
    its = maybe_attributes();
    if (its && !file) --notes_;
  }

  Reply reply() {
    return {status(), list([&](Samples&) { return SideEffect{handle(), maybe_attributes(), flip()}; })};
  }
  FileReply file_reply() { return {reply(), maybe_attributes()}; }
  template <class R>
  R conclude(R made) {
    rows.insert(rows.end(), {std::exchange(versions_, 0), std::exchange(notes_, 0)});
    return made;
  }

  FileReply getattr_reply() {
    FileReply made{reply()};
    if (made.ok()) made.attributes = attributes();
    return conclude(made);
  }
  ReadReply read_reply() { return conclude(ReadReply{file_reply(), data(), flip()}); }
  ReaddirReply readdir_reply(bool plus) {
    ReaddirReply made{file_reply(), hyper<Verifier>(), {}, flip()};
    if (made.ok()) made.entries = list([&](Samples&) { return DirectoryEntry{text(), hyper(), hyper()}; });
    for (DirectoryEntry& entry : made.entries) {
      if (plus) name_file(entry.file, entry.attributes);
    }
    return conclude(made);
  }

 private:
  uint32_t seed_;
  std::mt19937 random_;
  uint32_t versions_ = 0;
  uint32_t notes_ = 0;
};

inline std::pair<CreateArgs, CreateReply> sample_create(Samples& s, FileType type) {
  const CreateArgs args{s.handle(),
                        s.text(),
                        type,
                        s.changes(),
                        s.up_to(CreateMode::exclusive),
                        s.hyper<Verifier>(),
                        s.text(),
                        {s.word(), s.word()},
                        s.flip() ? 022U : 0U};
  s.rows.push_back(args.masked_bits != 0 ? 1 : 0);
  CreateReply reply{s.reply(), {}, {}, s.wcc(), s.flip(), s.maybe(s.word())};
  if (reply.ok()) s.name_file(reply.file, reply.attributes);
  reply = s.conclude(reply);
  s.rows.push_back(reply.default_acl ? 1 : 0);
  return {args, reply};
}

// Calls `use(args, reply)` with a sample of NFSv3's procedure of that name, if there is one.
void sample_nfs_exchange(std::string_view name, Samples& s, auto use) {
  const auto sample = [&]<class Args>(const Args& args, const typename Args::Reply& reply) {
    use(args, s.conclude(reply));
  };
  const auto create = [&](FileType type) { std::apply(use, sample_create(s, type)); };
  const Handle file = s.handle();
  if (name == "GETATTR") return use(GetattrArgs{file}, s.getattr_reply());
  if (name == "READ") return use(ReadArgs{file, 1ULL << 40, 100}, s.read_reply());
  if (name == "READLINK") return sample(ReadlinkArgs{file}, {s.file_reply(), s.text()});
  if (name == "ACCESS") return sample(AccessArgs{file, 21}, {s.file_reply(), s.word()});
  if (name == "CREATE") return create(FileType::regular);
  if (name == "MKDIR") return create(FileType::directory);
  if (name == "SYMLINK") return create(FileType::symlink);
  if (name == "MKNOD") return create(s.flip() ? FileType::block_device : FileType::fifo);
  if (name == "REMOVE" || name == "RMDIR") return sample(RemoveArgs{file, "a", name == "RMDIR"}, {s.reply(), s.wcc()});
  if (name == "RENAME") return sample(RenameArgs{file, "a", Handle::copy_of("to"), "b"}, {s.reply(), s.wcc(), s.wcc()});
  if (name == "LINK") return sample(LinkArgs{file, Handle::copy_of("to"), "b"}, {s.file_reply(), s.wcc()});
  if (name == "COMMIT") return sample(CommitArgs{file, 7, 8}, {s.reply(), s.wcc(), s.hyper<Verifier>()});
  if (name == "SETATTR") {
    const SetattrArgs args{file, s.changes(), s.maybe(s.time())};
    sample(args, {s.reply(), s.wcc()});
  } else if (name == "LOOKUP") {
    LookupReply reply{s.reply(), s.handle(), {}, s.maybe_attributes()};
    if (reply.ok()) reply.attributes = s.maybe_attributes();
    sample(LookupArgs{file, "name"}, reply);
  } else if (name == "WRITE") {
    const WriteArgs args{file, s.hyper(), s.up_to(Stability::file_sync), s.data()};
    const auto count = static_cast<uint32_t>(args.data.size());
    sample(args, {s.reply(), s.wcc(), count, s.up_to(Stability::file_sync), s.hyper<Verifier>()});
  } else if (name == "READDIR" || name == "READDIRPLUS") {
    const ReaddirArgs args{file, s.hyper(), s.hyper<Verifier>(), s.word(), name == "READDIRPLUS"};
    use(args, s.readdir_reply(args.plus));
  } else if (name == "FSSTAT") {
    sample(FsstatArgs{file}, {s.file_reply(), 1, 2, 3, 4, 5, 6});
  } else if (name == "FSINFO") {
    sample(FsinfoArgs{file}, {s.file_reply(), 1, 2, 3, 4, 5, 6, s.time(), 8});
  } else if (name == "PATHCONF") {
    sample(PathconfArgs{file}, {s.file_reply(), 2, 3, s.flip(), s.flip(), s.flip(), s.flip()});
  }
}

inline link::NameChange sample_name_change(Samples& s) {
  using Change = link::NameChange;
  return {s.up_to(Change::Kind::setattr),
          {s.hyper(), s.hyper()},
          s.credential(),
          Handle::copy_of(pack('\3', uint64_t{1}, s.hyper())),  // A minted one.
          {s.handle(), s.text()},
          {s.handle(), s.text()},
          s.maybe(Change::Victim{s.handle(), s.flip(), s.state()}),
          s.up_to(FileType::fifo, 1),
          s.changes(),
          s.text(),
          s.maybe(Change::Prior{s.word(), s.word(), s.word(), s.state()})};
}

// Likewise for the link's calls that are made for a user, and whose replies end with the additions.
void sample_operation(std::string_view name, Samples& s, auto use) {
  using namespace link;
  const auto sample = [&]<class Args>(const Args& args, const typename Args::Reply& reply) {
    use(args, s.conclude(reply));
  };
  if (name == "REPLAY") {
    const ReplayArgs args{s.handle(),
                          s.maybe(s.state()),
                          s.maybe(ReplayArgs::Resize{s.hyper(), s.hyper()}),
                          s.list(&Samples::block),
                          s.maybe(s.state<DirtyAttributes>()),
                          s.flip()};
    sample(args, {s.reply(), s.wcc(), s.hyper<Verifier>()});
  } else if (name == "NAMES") {
    const auto stamp = [&](Samples&) {
      return NamesArgs::Stamp{s.handle(), s.credential(), s.maybe(s.time()), s.time()};
    };
    const NamesArgs args{s.list(&sample_name_change), s.list(stamp)};
    sample(args, {s.reply(), s.list(&Samples::status)});
  } else if (name == "DELEGATE") {
    const DelegateArgs args{s.list(&Samples::handle)};
    sample(args, {s.reply(), s.list([&](Samples&) { return s.up_to(Grant::all); })});
  } else if (name == "TAKE") {
    TakeArgs args{s.list(&Samples::handle)};
    args.recalling = args.files.size();
    args.needed = args.recalling / 2;
    sample(args, {s.reply(), s.list([&](Samples&) { return s.up_to(Grant::all); })});
  } else if (name == "RETURN") {
    const ReturnArgs args{s.list(&Samples::handle), s.flip()};
    sample(args, s.reply());
  } else if (name == "YIELD") {
    use(YieldArgs{s.list(&Samples::handle)}, Empty());
  } else if (name == "CHANGES") {
    const ChangesArgs args{s.handle(), s.hyper<Version>(), s.hyper<Version>()};
    sample(args, {s.reply(), s.list([&](Samples&) { return NameEdit{s.text(), s.maybe(s.handle()), s.hyper()}; })});
  } else if (name == "STAGE") {
    const StageArgs args{{s.list(&Samples::block)}, s.hyper<StagingId>()};
    sample(args, s.reply());
  } else if (name == "STORE") {
    StoreArgs args{{s.list(&Samples::block)}, s.handle(),        s.hyper<StagingId>(), 0, s.hyper(), s.time(),
                   s.hyper<Version>(),        s.maybe(s.state())};
    if (args.blocks.empty()) args.staged_blocks = s.hyper();
    sample(args, {s.reply(), s.wcc()});
  } else if (name == "DIGEST") {
    const DigestArgs args{s.handle(), s.list(&Samples::hyper<>)};
    sample(args, {s.file_reply(), s.data()});
  } else if (name == "SNAPSHOT") {
    const SnapshotArgs args{s.handle(), s.hyper<StagingId>(), s.hyper(), s.below(kSnapshotStep)};
    sample(args, {s.file_reply(), s.data()});
  }
}

// Likewise for those whose replies are made of other replies.
void sample_bulk_call(std::string_view name, Samples& s, auto use) {
  using namespace link;
  if (name == "TREE") {
    const auto directory = [&](Samples&) { return ReaddirArgs{s.handle(), s.hyper(), {}, kMaxTransfer, true}; };
    const TreeArgs args{s.list(directory), s.below(kMaxTransfer), s.flip()};
    TreeReply reply;
    s.rows.push_back(args.directories.size());
    for (const ReaddirArgs& each : args.directories) reply.pages.push_back({each, s.readdir_reply(true)});
    use(args, reply);
  } else if (name == "FETCH") {
    const FetchArgs args{s.list([&](Samples&) { return ReadArgs{s.handle(), s.hyper(), 9 + s.below(999)}; })};
    FetchReply reply;
    s.rows.push_back(args.reads.size());
    while (reply.reads.size() < args.reads.size()) reply.reads.push_back(s.read_reply());
    use(args, reply);
  } else if (name == "SEEK") {
    const auto run = [&](Samples&) {
      return SeekArgs::Run{{s.handle(), s.word() * kBlockSize, 1 + s.below(kMaxTransfer)},
                           s.hyper<Version>(),
                           s.up_to(SeekArgs::Want::data),
                           s.list(&Samples::hyper<>)};
    };
    const SeekArgs args{s.list(run), s.word(), s.list(&Samples::address)};
    SeekReply reply{.peers = s.list(&Samples::address)};
    const auto block = [&](Samples&) {
      SeekReply::Block made{s.data(), s.maybe(Digest{s.hyper(), s.hyper(), s.hyper(), s.hyper()})};
      if (made.digest && !reply.peers.empty())
        made.holders = s.list([&](Samples&) { return s.below(reply.peers.size()); });
      return made;
    };
    s.rows.push_back(args.runs.size());
    while (reply.runs.size() < args.runs.size()) reply.runs.push_back({s.getattr_reply(), s.list(block)});
    use(args, reply);
  }
}

// Likewise for the rest.
void sample_session_call(std::string_view name, Samples& s, auto use) {
  using namespace link;
  const auto handles = [&] { return s.list(&Samples::handle); };
  if (name == "HELLO") {
    const HelloArgs args{s.hyper<ClientId>(), s.flip(), s.flip() ? s.text() : "", {s.hyper()}, s.hyper()};
    const SessionTerms terms{s.up_to(Model::whole_file, 1),
                             {s.period(), s.period(), s.word()},
                             {s.period(), s.period(), s.period()},
                             {s.up_to(Identity::Rule::fixed), s.word(), s.word()},
                             s.flip()};
    s.rows = {1, 1};
    use(args, HelloReply{s.handle(), terms, {s.hyper()}});
  } else if (name == "GETINV") {
    const GetinvArgs args{s.hyper<Timestamp>(), handles()};
    use(args, GetinvReply{s.hyper<Timestamp>(), s.flip(), s.flip(), handles()});
  } else if (name == "RECLAIM") {
    use(ReclaimArgs{handles(), handles()}, Empty());
  } else if (name == "GOODBYE") {
    use(GoodbyeArgs(), Empty());
  } else if (name == "RECALL") {
    use(RecallArgs{handles(), handles()}, Empty());
  } else if (name == "FLUSH") {
    const FlushArgs args{s.handle(), s.maybe(s.range())};
    use(args, FlushReply{s.status(), s.maybe(s.state<DirtyAttributes>()), s.list(&Samples::range)});
  } else if (name == "WAITS") {
    const auto call = [&](Samples&) {
      const WaitCause cause = s.flip() ? WaitCause::server : s.up_to(WaitCause::other_client, 9);
      return WaitsArgs::Call{s.word(), {cause, s.hyper<ClientId>(), s.maybe(s.address()), s.flip()}};
    };
    use(WaitsArgs{s.list(call)}, Empty());
  } else if (name == "BLOCK") {
    const BlockArgs args{s.handle(), s.hyper<Version>(), s.hyper(), 1 + s.below(kBlockSize), s.flip()};
    use(args, BlockReply{s.data(), s.flip()});
  }
}

// Likewise for locks.
void sample_lock_call(std::string_view name, Samples& s, auto use) {
  using namespace link;
  const auto lock = [&](Samples&) {
    return Lock{{.id = s.hyper()}, s.up_to(LockFamily::flock), s.up_to(LockMode::exclusive), s.range(), s.word()};
  };
  if (name == "LOCK") {
    const auto request = [&](Samples&) { return LockRequest{s.hyper(), lock(s), s.up_to(LockAsk::wait)}; };
    const auto report = [&](Samples&) {
      return LockReport{s.handle(),   s.text(),       s.up_to(LockSharing::one_client), s.hyper(), s.flip(),
                        s.list(lock), s.list(request)};
    };
    const LockArgs args{s.hyper<Tenure>(), s.flip(), s.list(report)};
    use(args, LockReply{s.hyper<Tenure>(), s.list(&Samples::handle)});
  } else if (name == "VERDICTS") {
    const auto news = [&](Samples&) {
      LockNews made{s.handle(),
                    s.hyper(),
                    {s.up_to(LockVerdict::Outcome::deadlock), s.maybe(lock(s))},
                    s.up_to(LockNews::Right::recalled)};
      if (made.verdict.obstacle) made.verdict.obstacle->owner.client = s.hyper<ClientId>();
      return made;
    };
    use(VerdictsArgs{s.list(news)}, Empty());
  }
}

void sample_link_exchange(std::string_view name, Samples& s, auto use) {
  sample_operation(name, s, use);
  sample_bulk_call(name, s, use);
  sample_session_call(name, s, use);
  sample_lock_call(name, s, use);
  sample_nfs_exchange(name, s, use);
}

}  // namespace tailorfs::test
