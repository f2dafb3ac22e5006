#include "proxy-server/sharing/referrer.h"

#include "common/async/scope.h"
#include "common/async/semaphore.h"
#include "common/base/hash.h"

namespace tailorfs {

// The answer to one SEEK.
class Referrer::Search {
 public:
  Search(Referrer& owner, ClientId client, link::SeekArgs args, Perform<ReadArgs> read)
      : owner_(owner), client_(client), args_(std::move(args)), read_(std::move(read)), room_(args_.bytes()) {}

  Task<link::SeekReply> run() {
    reply_.runs.resize(args_.runs.size());
    Subtasks runs;
    for (size_t index = 0; index < args_.runs.size(); ++index) runs.spawn(answer(index));
    co_await runs.join();
    co_return std::move(reply_);
  }

 private:
  using Run = link::SeekArgs::Run;
  using Want = link::SeekArgs::Want;
  using Hashes = std::optional<ValidityMap::Hashes>;
  static constexpr size_t kParallelRuns = 16;

  static uint64_t first_of(const Run& run) { return run.read.offset / kBlockSize; }

  std::vector<Hashes> known_hashes(const Run& run) {
    std::vector<Hashes> hashes((run.read.count + kBlockSize - 1) / kBlockSize);
    for (size_t i = 0; i < hashes.size(); ++i) {
      if (const auto* known = owner_.map_.find(run.read.file, run.version, first_of(run) + i))
        hashes[i] = known->hashes;
    }
    return hashes;
  }

  // Behind a tunnel, several clients may give one address, at which each reaches only itself.
  bool can_serve(const Address& peer) const {
    const auto own = owner_.addresses_.find(client_);
    return (own == owner_.addresses_.end() || own->second != peer) && std::ranges::count(args_.avoided, peer) == 0;
  }

  std::vector<Address> holders_of(const Run& run, size_t index) {
    std::vector<Address> holders;
    const ValidityMap::Block* known = owner_.map_.find(run.read.file, run.version, first_of(run) + index);
    if (known == nullptr || run.want == Want::data) return holders;
    for (const ClientId holder : std::span(known->holders).first(run.want == Want::nearest ? link::kMostHolders : 1)) {
      const auto peer = owner_.addresses_.find(holder);
      if (peer != owner_.addresses_.end() && can_serve(peer->second)) holders.push_back(peer->second);
    }
    return holders;
  }

  // The origin is read for every digest, as it would be for the data, since content can change under one version.
  Task<void> answer(size_t index) {
    const Semaphore::Permit turn = co_await turns_.acquire();
    const Run& run = args_.runs[index];
    const ReadReply read = co_await read_(run.read);
    reply_.runs[index].file = {{read.status}, read.ok() ? read.attributes : std::nullopt};
    if (!read.ok() || !read.attributes || read.data.size() != run.read.count) co_return;
    const Attributes& state = *read.attributes;
    const uint64_t end = run.read.offset + run.read.count;
    if (state.version != run.version || state.seen == Timestamp::none || (end % kBlockSize != 0 && end != state.size))
      co_return;

    std::vector<Hashes> hashes = known_hashes(run);
    const auto hash = [&] {
      for (size_t i = 0; i < hashes.size(); ++i) {
        const std::string_view block = read.data.view().substr(i * kBlockSize, kBlockSize);
        if (!hashes[i] || hashes[i]->checksum != hash64(block)) hashes[i] = ValidityMap::Hashes::of(block);
      }
    };
    co_await owner_.runtime_.offload(hash);
    // Nothing waits from here on, so of clients that ask together only the first gets the data.
    for (size_t i = 0; i < hashes.size(); ++i) {
      reply_.runs[index].blocks.push_back(
          place(run, state, i, hashes[i].value(), read.data.slice(i * kBlockSize, kBlockSize)));
    }
  }

  link::SeekReply::Block place(const Run& run, const Attributes& state, size_t index, const ValidityMap::Hashes& hashes,
                               Bytes data) {
    const uint64_t block = first_of(run) + index;
    owner_.map_.set_hashes(run.read.file, state, block, hashes);
    link::SeekReply::Block placed;
    const bool is_kept = index < run.older.size() && run.older[index] != 0 && run.older[index] == hashes.checksum;
    if (!is_kept) {
      for (const Address& holder : holders_of(run, index)) placed.holders.push_back(number_of(holder));
    }
    if (is_kept || !placed.holders.empty()) {
      placed.digest = hashes.digest;
      owner_.join(client_, run.read.file, state, block, ValidityMap::Source::elsewhere);
    } else if (data.size() <= room_) {
      room_ -= data.size();
      placed.data = std::move(data);
      owner_.join(client_, run.read.file, state, block, ValidityMap::Source::server);
    }
    return placed;
  }

  uint32_t number_of(const Address& peer) {
    const auto number = static_cast<uint32_t>(std::ranges::find(reply_.peers, peer) - reply_.peers.begin());
    if (number == reply_.peers.size()) reply_.peers.push_back(peer);
    return number;
  }

  Referrer& owner_;
  ClientId client_;
  link::SeekArgs args_;
  Perform<ReadArgs> read_;
  size_t room_;
  link::SeekReply reply_;
  Semaphore turns_{kParallelRuns};
};

void Referrer::set_address(ClientId client, const std::optional<Address>& address) {
  addresses_.erase(client);
  if (address) addresses_.emplace(client, *address);
}

Task<link::SeekReply> Referrer::seek(ClientId client, link::SeekArgs args, Perform<ReadArgs> read) {
  Search search(*this, client, std::move(args), std::move(read));
  co_return co_await search.run();
}

void Referrer::join(ClientId client, const Handle& file, const Attributes& state, uint64_t block,
                    ValidityMap::Source source) {
  if (addresses_.contains(client)) map_.join(file, state, block, client, source);
}

void Referrer::note_read(ClientId client, const ReadArgs& args, const ReadReply& reply) {
  if (!reply.ok() || !reply.attributes || reply.attributes->seen == Timestamp::none || reply.data.empty()) return;
  const uint64_t end = args.offset + reply.data.size();
  const uint64_t end_block = (end == reply.attributes->size ? end + kBlockSize - 1 : end) / kBlockSize;
  for (uint64_t block = (args.offset + kBlockSize - 1) / kBlockSize; block < end_block; ++block)
    join(client, args.file, *reply.attributes, block, ValidityMap::Source::server);
}

void Referrer::forget_gone(const Reply& reply) {
  for (const SideEffect& effect : reply.side_effects) {
    if (effect.gone) map_.erase(effect.file);
  }
}

// Whatever is not noted here is caught all the same: the next reader brings a new version.
void Referrer::commit(ClientId client, const Handle& file, const Wcc& wcc, ValidityMap::Commit change) {
  if (!wcc.before || !wcc.after || !addresses_.contains(client)) return;
  std::tie(change.writer, change.before, change.after) = std::tie(client, *wcc.before, *wcc.after);
  map_.commit(file, change);
}

void Referrer::note_change(ClientId client, const WriteArgs& args, const WriteReply& reply) {
  if (!reply.ok() || !reply.wcc.before) return;
  const uint64_t offset = args.offset == link::kEndOfFile ? reply.wcc.before->size : args.offset;
  commit(client, args.file, reply.wcc, {.written = {ByteRange::at(offset, reply.count)}});
}

void Referrer::note_change(ClientId client, const SetattrArgs& args, const SetattrReply& reply) {
  if (reply.ok()) commit(client, args.file, reply.wcc, {.cut = args.changes.size});
}

void Referrer::note_change(ClientId client, const link::ReplayArgs& args, const link::ReplayReply& reply) {
  if (!reply.ok()) return;
  ValidityMap::Commit change;
  if (args.resize) change.cut = args.resize->cut;
  for (const auto& [offset, data] : args.extents) change.written.push_back(ByteRange::at(offset, data.size()));
  commit(client, args.file, reply.wcc, std::move(change));
}

void Referrer::note_change(ClientId client, const link::StoreArgs& args, const SetattrReply& reply) {
  constexpr uint64_t kUnsentBlocks = GiB / kBlockSize;  // The writer may have them though the map does not say so.
  if (!reply.ok()) return;
  const uint64_t most = args.staged_blocks + args.blocks.size() + kUnsentBlocks;
  commit(client, args.file, reply.wcc, {.cut = 0, .written = {{0, args.size}}, .most_new_blocks = most});
}

void Referrer::note_change(const link::NamesReply& reply) {
  for (const SideEffect& effect : reply.side_effects) {
    if (!effect.attributes) map_.erase(effect.file);
  }
}

}  // namespace tailorfs
