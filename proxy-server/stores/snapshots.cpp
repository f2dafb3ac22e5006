#include "proxy-server/stores/snapshots.h"

namespace tailorfs {

Task<link::DataReply> Snapshots::serve(Caller caller, link::DigestArgs args) {
  const FileLocks::Held held = co_await parts_.inspector.locks().shared(caller, args.file);
  if (!held) co_return failure<link::DataReply>(held.status);
  Inspector::AttrResult sight = co_await parts_.inspector.look(caller, args.file);
  if (!sight.attributes) co_return failure<link::DataReply>(sight.status);
  std::string digests;
  for (const uint64_t offset : args.offsets) {
    const ReadArgs read{args.file, offset, link::kStoreBlock};
    const ReadReply block = co_await parts_.origin.call(caller, read);
    if (!block.ok()) co_return failure<link::DataReply>(block.status);
    const auto digest = [&] { return link::digest_of(block.data.view()); };
    digests += co_await runtime_.offload(digest);
  }
  co_await parts_.inspector.confirm(caller, args.file, &sight, std::nullopt);
  co_return link::DataReply{{{}, sight.attributes}, Bytes(std::move(digests))};
}

Task<link::DataReply> Snapshots::serve(Caller caller, link::SnapshotArgs args) {
  const Stagings::Key key{caller.client, args.staging};
  if (args.count == 0) {
    stagings_.erase(key);
    co_return link::DataReply();
  }
  if (const Status taken = co_await take(caller, args.file, key); taken != Status::ok)
    co_return failure<link::DataReply>(taken);
  const Stagings::Pointer staging = stagings_.find(key);
  if (!staging->snapshot || staging->source != args.file) co_return failure<link::DataReply>(Status::invalid);
  const uint64_t size = staging->snapshot->size;
  const ByteRange range{std::min(args.offset, size), std::min(ByteRange::at(args.offset, args.count).end, size)};
  const Result<Bytes> data = co_await staging->read(range);
  if (!data) co_return failure<link::DataReply>(Status::server_fault);
  co_return link::DataReply{{{}, staging->snapshot}, *data};
}

Task<Status> Snapshots::take(Caller caller, Handle file, Stagings::Key key) {
  const auto alone = co_await taking_.exclusive(static_cast<uint64_t>(key.second));
  if (stagings_.find(key) != nullptr) co_return Status::ok;
  const Result<Stagings::Pointer> made = stagings_.make();
  if (!made) co_return from_errno(made.error().code);

  const FileLocks::Held held = co_await parts_.inspector.locks().shared(caller, file);
  if (!held) co_return held.status;
  Inspector::AttrResult sight = co_await parts_.inspector.look(caller, file);
  if (!sight.attributes) co_return sight.status;
  for (uint64_t offset = 0; offset < sight.attributes->size; offset += kMaxTransfer) {
    const ReadArgs read{file, offset, kMaxTransfer};
    const ReadReply part = co_await parts_.origin.call(caller, read);
    if (!part.ok()) co_return part.status;
    const std::vector<link::ReplayArgs::Extent> extents{{offset, part.data}};
    if (const Result<void> kept = co_await (*made)->write(extents); !kept) co_return from_errno(kept.error().code);
  }
  // If a direct writer has come between, these stay the attributes of what was read, under a version of their own.
  Attributes attributes = *sight.attributes;
  co_await parts_.inspector.confirm(caller, file, &sight, std::nullopt);
  attributes.version = sight.attributes->version;
  (*made)->source = file;
  (*made)->snapshot = attributes;
  stagings_.put(key, *made);
  co_return Status::ok;
}

}  // namespace tailorfs
