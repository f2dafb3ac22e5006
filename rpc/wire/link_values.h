#pragma once

#include <link1.h>
#include <peer1.h>

#include "rpc/link/lock_calls.h"
#include "rpc/link/shared_trees.h"
#include "rpc/link/sharing.h"
#include "rpc/link/wait_reason.h"
#include "rpc/link/whole_file.h"
#include "rpc/wire/nfs_values.h"

// Expands X for each of the link's own procedures: its name, our arguments, and the types in link1.x of the arguments
// and results. These are without the caller, the additions and the trailer, which link_codec.cpp puts around them.
// clang-format off
#define TAILORFS_LINK_PROCEDURES(X)                                          \
  X(HELLO,    link::HelloArgs,    link_hello_args,    link_hello_results)    \
  X(GETINV,   link::GetinvArgs,   link_getinv_args,   link_getinv_reply)     \
  X(RECLAIM,  link::ReclaimArgs,  link_reclaim_args,  nothing)               \
  X(GOODBYE,  link::GoodbyeArgs,  nothing,            nothing)               \
  X(REPLAY,   link::ReplayArgs,   link_replay_args,   link_replay_results)   \
  X(TREE,     link::TreeArgs,     link_tree_args,     link_tree_reply)       \
  X(FETCH,    link::FetchArgs,    link_fetch_args,    link_fetch_reply)      \
  X(CHANGES,  link::ChangesArgs,  link_changes_args,  link_changes_results)  \
  X(NAMES,    link::NamesArgs,    link_names_args,    link_names_results)    \
  X(DELEGATE, link::DelegateArgs, link_delegate_args, link_delegate_results) \
  X(TAKE,     link::TakeArgs,     link_take_args,     link_delegate_results) \
  X(RETURN,   link::ReturnArgs,   link_return_args,   nfs3_status)           \
  X(STAGE,    link::StageArgs,    link_stage_args,    nfs3_status)           \
  X(STORE,    link::StoreArgs,    link_store_args,    link_store_results)    \
  X(DIGEST,   link::DigestArgs,   link_digest_args,   link_data_results)     \
  X(SNAPSHOT, link::SnapshotArgs, link_snapshot_args, link_data_results)     \
  X(SEEK,     link::SeekArgs,     link_seek_args,     link_seek_reply)       \
  X(LOCK,     link::LockArgs,     link_lock_args,     link_lock_reply)       \
  X(VERDICTS, link::VerdictsArgs, link_verdicts_args, nothing)               \
  X(WAITS,    link::WaitsArgs,    link_waits_args,    nothing)               \
  X(RECALL,   link::RecallArgs,   link_recall_args,   nothing)               \
  X(YIELD,    link::YieldArgs,    link_yield_args,    nothing)               \
  X(FLUSH,    link::FlushArgs,    link_flush_args,    link_flush_reply)
#define TAILORFS_PEER_PROCEDURES(X)                                          \
  X(BLOCK,    link::BlockArgs,    peer_block_args,    peer_block_reply)
// clang-format on

namespace tailorfs {

// Stands for the `void` of a program.
using nothing = std::monostate;
inline bool_t xdr_nothing(XDR* /*stream*/, nothing* /*wire*/) { return TRUE; }
inline void copy(Coder& /*coder*/, link::GoodbyeArgs& /*args*/, nothing& /*wire*/) {}
inline void copy(Coder& /*coder*/, link::Empty& /*reply*/, nothing& /*wire*/) {}

#define TAILORFS_DECLARE_COPIES(NAME, Args, WireArgs, WireResults) \
  void copy(Coder& coder, Args& args, WireArgs& wire);             \
  void copy(Coder& coder, Args::Reply& reply, WireResults& wire);
TAILORFS_LINK_PROCEDURES(TAILORFS_DECLARE_COPIES)
TAILORFS_PEER_PROCEDURES(TAILORFS_DECLARE_COPIES)

void copy(Coder& coder, Caller& caller, link_caller& wire);
void copy(Coder& coder, SideEffect& effect, link_side_effect& wire);
void copy(Coder& coder, Attributes& file, link_note& wire);
void copy(Coder& coder, ReaddirArgs& args, link_cursor& wire);
void copy(Coder& coder, Address& address, link_address& wire);
void copy(Coder& coder, link::SeekReply::Block& block, link_block& wire);

}  // namespace tailorfs
