#include "rpc/wire/link_values.h"

namespace tailorfs {

// Parts of several messages.

static void copy(Coder& coder, Duration& duration, quad_t& wire) {
  int64_t count = duration.count();
  copy(coder, count, wire);
  if (!coder.encoding()) duration = Duration(count);
}

static void copy(Coder& coder, WallTime& time, link_time& wire) {
  Duration since_epoch = time.time_since_epoch();
  copy(coder, since_epoch, wire);
  if (!coder.encoding()) time = WallTime(since_epoch);
}

static void copy(Coder& coder, Grant& grant, link_grants& wire) { copy_enum(coder, grant, wire.grant, Grant::all); }

static void copy(Coder& coder, RequestId& request, link_request& wire) {
  copy(coder, request.words[0], wire.high);
  copy(coder, request.words[1], wire.low);
}

static void copy(Coder& coder, OneOf<Wcc::Before, link::DirtyAttributes> auto& state, link_file_state& wire) {
  copy(coder, state.size, wire.size);
  copy(coder, state.mtime, wire.mtime);
  copy(coder, state.ctime, wire.ctime);
  copy(coder, state.version, wire.content_version);
}

static void copy(Coder& coder, link::ReplayArgs::Extent& extent, link_extent& wire) {
  copy(coder, extent.offset, wire.offset);
  copy(coder, extent.data, wire.data);
}

void copy(Coder& coder, Address& address, link_address& wire) {
  if (coder.encoding()) {
    const std::string text = address.to_string();
    wire = {static_cast<u_int>(text.size()), coder.allocate(text.size())};
    text.copy(wire.link_address_val, text.size());
  } else {
    const Result<Address> parsed = Address::parse({wire.link_address_val, wire.link_address_len});
    coder.require(static_cast<bool>(parsed));
    if (parsed) address = *parsed;
  }
}

// What every operation carries.

void copy(Coder& coder, Caller& caller, link_caller& wire) {
  copy(coder, caller.request, wire.request);
  copy(coder, caller.priority, wire.background);
}

void copy(Coder& coder, SideEffect& effect, link_side_effect& wire) {
  copy(coder, effect.file, wire.file);
  copy(coder, effect.attributes, wire.attributes);
  copy(coder, effect.gone, wire.gone);
}

void copy(Coder& coder, Attributes& file, link_note& wire) {
  copy(coder, file.version, wire.content_version);
  copy(coder, file.seen, wire.timestamp);
  if (coder.encoding()) wire.has_access = file.access.has_value();
  if (!coder.encoding() && wire.has_access != 0) file.access.emplace();
  if (file.access) copy(coder, *file.access, wire.access);
  copy_enum(coder, file.grant, wire.grant, Grant::all);
}

// The calls that keep up a session.

void copy(Coder& coder, link::HelloArgs& args, link_hello_args& wire) {
  copy(coder, args.client, wire.client);
  copy(coder, args.writes_back, wire.writes_back);
  copy(coder, args.peer_address, wire.peer_address);
}

// A client adds such a period to the time of day.
static bool is_period(Duration period) { return period > 0s && period <= Duration::max() / 4; }

void copy(Coder& coder, link::HelloReply& reply, link_hello_results& wire) {
  auto& [model, polling, delegation, identity, read_only] = reply.terms;
  copy(coder, reply.root, wire.root);
  copy_enum(coder, model, wire.model, Model::whole_file);
  copy(coder, polling.interval, wire.poll_interval);
  copy(coder, polling.max_interval, wire.poll_max_interval);
  copy(coder, polling.buffer, wire.poll_buffer);
  copy(coder, delegation.lease, wire.lease);
  copy(coder, delegation.expiry, wire.expiry);
  copy(coder, delegation.renew, wire.renew);
  copy_enum(coder, identity.rule, wire.identity_rule, Identity::Rule::fixed);
  copy(coder, identity.uid, wire.identity_uid);
  copy(coder, identity.gid, wire.identity_gid);
  copy(coder, read_only, wire.read_only);
  coder.require(model >= Model::close_to_open && is_period(polling.interval) && is_period(polling.max_interval));
  const auto& [lease, expiry, renew] = delegation;
  coder.require(is_period(lease) && (expiry == kNever || is_period(expiry)) && is_period(renew));
}

void copy(Coder& coder, link::GetinvArgs& args, link_getinv_args& wire) {
  copy(coder, args.applied, wire.applied);
  copy(coder, args.renewals, wire.renewals, link::kHandlesPerMessage);
}

void copy(Coder& coder, link::GetinvReply& reply, link_getinv_reply& wire) {
  copy(coder, reply.timestamp, wire.timestamp);
  copy(coder, reply.force_invalidate, wire.force_invalidate);
  copy(coder, reply.poll_again, wire.poll_again);
  copy(coder, reply.files, wire.files, link::kHandlesPerMessage);
}

void copy(Coder& coder, link::ReclaimArgs& args, link_reclaim_args& wire) {
  copy(coder, args.dirty_files, wire.dirty_files, link::kMaxDirtyFiles);
  copy(coder, args.held_files, wire.held_files, link::kMaxHeldFiles);
}

void copy(Coder& coder, link::RecallArgs& args, link_recall_args& wire) {
  copy(coder, args.changed, wire.changed, link::kHandlesPerMessage);
  copy(coder, args.removed, wire.removed, link::kHandlesPerMessage);
}

static void copy(Coder& coder, ByteRange& range, link_range& wire) {
  copy(coder, range.begin, wire.first);
  copy(coder, range.end, wire.past);
  coder.require(wire.first <= wire.past);
}

static void copy(Coder& coder, link::WaitsArgs::Call& call, link_wait& wire) {
  // In the order of link_wait_cause.
  constexpr std::array kCauses{WaitCause::server, WaitCause::origin, WaitCause::grace, WaitCause::other_client};
  size_t cause = std::ranges::find(kCauses, call.reason.cause) - kCauses.begin();
  copy(coder, cause, wire.cause);
  if (!coder.encoding() && cause < kCauses.size()) call.reason.cause = kCauses.at(cause);
  copy(coder, call.xid, wire.xid);
  copy(coder, call.reason.client, wire.client);
  copy(coder, call.reason.address, wire.address);
  copy(coder, call.reason.is_away, wire.away);
}

void copy(Coder& coder, link::WaitsArgs& args, link_waits_args& wire) {
  copy(coder, args.calls, wire.calls, link::kMostWaits);
}

void copy(Coder& coder, link::FlushArgs& args, link_flush_args& wire) {
  copy(coder, args.file, wire.file);
  copy(coder, args.wanted, wire.wanted);
}

void copy(Coder& coder, link::FlushReply& reply, link_flush_reply& wire) {
  copy(coder, reply.status, wire.status);
  copy(coder, reply.attributes, wire.attributes);
  copy(coder, reply.unflushed, wire.unflushed, link::kMaxRanges);
}

// Delayed changes.

static void copy(Coder& coder, link::ReplayArgs::Resize& resize, link_resize& wire) {
  copy(coder, resize.cut, wire.cut);
  copy(coder, resize.size, wire.size);
}

void copy(Coder& coder, link::ReplayArgs& args, link_replay_args& wire) {
  copy(coder, args.file, wire.file);
  copy(coder, args.base, wire.base);
  copy(coder, args.resize, wire.resize);
  copy(coder, args.extents, wire.extents, link::kMaxRanges);
  copy(coder, args.finish, wire.finish);
  copy(coder, args.commit, wire.commit);
}

void copy(Coder& coder, link::ReplayReply& reply, link_replay_results& wire) {
  copy(coder, reply.status, wire.status, {{Status::overtaken, Status::not_sync}});
  copy(coder, reply.wcc, wire.wcc);
  copy(coder, reply.verifier, wire.verifier);
}

static void copy(Coder& coder, Credential& who, link_credential& wire) {
  copy(coder, who.uid, wire.uid);
  copy(coder, who.gid, wire.gid);
  copy_groups(coder, who, wire.groups);
}

static void copy(Coder& coder, link::NameChange::Victim& victim, link_victim& wire) {
  copy(coder, victim.file, wire.file);
  copy(coder, victim.goes, wire.goes);
  copy(coder, victim.state, wire.state);
}

static void copy(Coder& coder, link::NameChange::Prior& prior, link_prior& wire) {
  copy(coder, prior.mode, wire.mode);
  copy(coder, prior.uid, wire.uid);
  copy(coder, prior.gid, wire.gid);
  copy(coder, prior.state, wire.state);
}

static void copy(Coder& coder, link::NameChange& change, link_change& wire) {
  copy_enum(coder, change.kind, wire.kind, link::NameChange::Kind::setattr);
  copy(coder, change.request, wire.request);
  copy(coder, change.credential, wire.credential);
  copy(coder, change.file, wire.file);
  copy_place(coder, change.from.directory, change.from.name, wire.from);
  copy_place(coder, change.to.directory, change.to.name, wire.to);
  copy(coder, change.victim, wire.victim);
  copy_enum(coder, change.type, wire.type, FileType::fifo);
  copy(coder, change.attributes, wire.attributes);
  copy(coder, change.target, wire.target);
  copy(coder, change.prior, wire.prior);
  coder.require(change.kind != link::NameChange::Kind::create || link::is_minted(change.file));
}

static void copy(Coder& coder, link::NamesArgs::Stamp& stamp, link_stamp& wire) {
  copy(coder, stamp.file, wire.file);
  copy(coder, stamp.credential, wire.credential);
  copy(coder, stamp.mtime, wire.mtime);
  copy(coder, stamp.ctime, wire.ctime);
}

void copy(Coder& coder, link::NamesArgs& args, link_names_args& wire) {
  copy(coder, args.changes, wire.changes, link::kMaxNameChanges);
  copy(coder, args.stamps, wire.stamps, link::kMaxStamps);
}

static void copy(Coder& coder, Status& outcome, link_outcome& wire) {
  copy(coder, outcome, wire.status, {{Status::overtaken, Status::not_sync}});
}

void copy(Coder& coder, link::NamesReply& reply, link_names_results& wire) {
  copy(coder, reply.status, wire.status);
  copy(coder, reply.outcomes, wire.outcomes, link::kMaxNameChanges);
}

void copy(Coder& coder, link::DelegateArgs& args, link_delegate_args& wire) {
  copy(coder, args.files, wire.files, link::kMaxDelegated);
}

void copy(Coder& coder, link::DelegateReply& reply, link_delegate_results& wire) {
  copy(coder, reply.status, wire.status);
  copy(coder, reply.grants, wire.grants, link::kMaxDelegated);
}

// Shared trees.

void copy(Coder& coder, link::TakeArgs& args, link_take_args& wire) {
  copy(coder, args.files, wire.files, link::kMaxDelegated);
  copy(coder, args.needed, wire.needed);
  copy(coder, args.recalling, wire.recalling);
  copy_enum(coder, args.wanted, wire.wanted, Grant::all);
  coder.require(args.needed <= args.recalling && args.recalling <= args.files.size() && args.wanted >= Grant::write);
}

void copy(Coder& coder, link::ReturnArgs& args, link_return_args& wire) {
  copy(coder, args.files, wire.files, link::kMaxDelegated);
  copy(coder, args.is_for_all, wire.is_for_all);
}

void copy(Coder& coder, link::YieldArgs& args, link_yield_args& wire) {
  copy(coder, args.files, wire.files, link::kHandlesPerMessage);
}

void copy(Coder& coder, link::ChangesArgs& args, link_changes_args& wire) {
  copy(coder, args.directory, wire.directory);
  copy(coder, args.from, wire.from_version);
  copy(coder, args.to, wire.to_version);
}

static void copy(Coder& coder, link::NameEdit& edit, link_edit& wire) {
  copy(coder, edit.name, wire.name);
  copy(coder, edit.file, wire.file);
  copy(coder, edit.file_id, wire.file_id);
  coder.require(edit.name.size() <= kMaxNameLength);
}

void copy(Coder& coder, link::ChangesReply& reply, link_changes_results& wire) {
  copy(coder, reply.status, wire.status);
  copy(coder, reply.edits, wire.edits, link::kMaxEdits);
}

// Whole files.

static void copy_blocks(Coder& coder, link::Blocks& message, link_extent*& wire) {
  copy(coder, message.blocks, wire, link::kBlocksPerCall);
  for (const auto& [offset, data] : message.blocks)
    coder.require(offset % link::kStoreBlock == 0 && offset <= INT64_MAX && data.size() <= link::kStoreBlock);
}

void copy(Coder& coder, link::StageArgs& args, link_stage_args& wire) {
  copy(coder, args.staging, wire.staging);
  copy_blocks(coder, args, wire.blocks);
}

void copy(Coder& coder, Reply& reply, nfs3_status& wire) { copy(coder, reply.status, wire); }

void copy(Coder& coder, link::StoreArgs& args, link_store_args& wire) {
  copy(coder, args.file, wire.file);
  copy(coder, args.staging, wire.staging);
  copy(coder, args.staged_blocks, wire.staged_blocks);
  copy(coder, args.size, wire.size);
  copy(coder, args.mtime, wire.mtime);
  copy(coder, args.base, wire.base_version);
  copy(coder, args.guard, wire.guard);
  copy_blocks(coder, args, wire.blocks);
  coder.require(args.size <= INT64_MAX && (args.staged_blocks == 0 || args.blocks.empty()));
}

void copy(Coder& coder, SetattrReply& reply, link_store_results& wire) {
  copy(coder, reply.status, wire.status,
       {{Status::base_gone, Status::not_sync},
        {Status::staging_gone, Status::bad_cookie},
        {Status::overtaken, Status::exists}});
  copy(coder, reply.wcc, wire.wcc);
}

void copy(Coder& coder, link::DigestArgs& args, link_digest_args& wire) {
  copy(coder, args.file, wire.file);
  copy(coder, args.offsets, wire.offsets, link::kDigestsPerCall);
}

void copy(Coder& coder, link::SnapshotArgs& args, link_snapshot_args& wire) {
  copy(coder, args.file, wire.file);
  copy(coder, args.staging, wire.staging);
  copy(coder, args.offset, wire.offset);
  copy(coder, args.count, wire.count);
  coder.require(args.count <= link::kSnapshotStep);
}

void copy(Coder& coder, link::DataReply& reply, link_data_results& wire) {
  copy(coder, reply.status, wire.status);
  copy(coder, reply.attributes, wire.attributes);
  copy(coder, reply.data, wire.data);
}

// Reading in bulk, and from peers.

void copy(Coder& coder, ReaddirArgs& args, link_cursor& wire) {
  if (!coder.encoding()) args.plus = true;
  copy(coder, args.directory, wire.directory);
  copy(coder, args.cookie, wire.cookie);
}

void copy(Coder& coder, link::TreeArgs& args, link_tree_args& wire) {
  copy(coder, args.directories, wire.directories, link::kMostInBulk);
  copy(coder, args.max_bytes, wire.max_bytes);
  copy(coder, args.descends, wire.descends);
  coder.require(args.max_bytes <= kMaxTransfer);
}

void copy(Coder& coder, link::FetchArgs& args, link_fetch_args& wire) {
  copy(coder, args.reads, wire.reads, link::kMostInBulk);
  coder.require(args.bytes() <= kMaxTransfer);
}

static void copy(Coder& coder, link::SeekArgs::Run& run, link_run& wire) {
  copy(coder, run.read.file, wire.file);
  copy(coder, run.version, wire.content_version);
  copy(coder, run.read.offset, wire.offset);
  copy(coder, run.read.count, wire.count);
  copy_enum(coder, run.want, wire.want, link::SeekArgs::Want::data);
  copy(coder, run.older, wire.older, link::kBlocksPerRun);
  coder.require(wire.offset % kBlockSize == 0 && wire.count > 0 && wire.count <= kMaxTransfer);
}

void copy(Coder& coder, link::SeekArgs& args, link_seek_args& wire) {
  copy(coder, args.runs, wire.runs, link::kMostInBulk);
  copy(coder, args.room, wire.room);
  copy(coder, args.avoided, wire.avoided, link::kMostAvoided);
  size_t sought = 0;
  for (const link::SeekArgs::Run& run : args.runs) sought += run.read.count;
  coder.require(sought <= link::kMostSought);
}

void copy(Coder& coder, link::SeekReply::Block& block, link_block& wire) {
  copy(coder, block.data, wire.data);
  if (coder.encoding() && block.digest) wire.source = coder.make<link_block_source>();
  if (wire.source == nullptr) return;
  link::Digest& digest = coder.encoding() ? *block.digest : block.digest.emplace();
  for (size_t i = 0; i < digest.size(); ++i) copy(coder, digest.at(i), wire.source->digest[i]);
  copy(coder, block.holders, wire.source->holders, link::kMostHolders);
}

void copy(Coder& coder, link::BlockArgs& args, peer_block_args& wire) {
  copy(coder, args.file, wire.file);
  copy(coder, args.version, wire.content_version);
  copy(coder, args.block, wire.block);
  copy(coder, args.length, wire.length);
  copy(coder, args.waits, wire.waits);
  coder.require(args.length > 0 && args.length <= kBlockSize);
}

void copy(Coder& coder, link::BlockReply& reply, peer_block_reply& wire) {
  copy(coder, reply.is_coming, wire.is_coming);
  copy(coder, reply.data, wire.data);
}

}  // namespace tailorfs
