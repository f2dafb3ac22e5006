// The messages between the proxies, and between peers.
#include "rpc/fs/walk.h"
#include "rpc/link/shared_trees.h"
#include "rpc/link/sharing.h"
#include "rpc/link/wait_reason.h"
#include "rpc/link/whole_file.h"
#include "test/fuzz/input.h"
#include "test/fuzz/targets.h"

namespace tailorfs::fuzz {
namespace {

template <class Args>
void check_reply(Decoder& in, const Args& args) {
  const typename Args::Reply reply = link::decode_reply(in, args);
  if (!in.ok()) return;
  if constexpr (OneOf<Args, ReadArgs>) check(reply.data.size() <= args.count, "a READ gives no more than was asked");
  const Bytes wire = encoded([&](Encoder& out) { link::encode_reply(out, args, reply); });
  Decoder again(wire);
  const typename Args::Reply copy = link::decode_reply(again, args);
  check(again.ok() && again.rest().empty(), "a reply that we write can be read");
  check(encoded([&](Encoder& out) { link::encode_reply(out, args, copy); }) == wire, "a reply keeps its meaning");
}

template <class Args>
void check_exchange(uint32_t procedure, Decoder in) {
  if (procedure != Args::kProcedure) return;
  const Args args = link::decode_args<Args>(in);
  if (!in.ok()) return;
  const Bytes wire = encoded([&](Encoder& out) { link::encode_args(out, args); });
  Decoder again(wire);
  const Args copy = link::decode_args<Args>(again);
  check(again.ok() && again.rest().empty(), "arguments that we write can be read");
  check(encoded([&](Encoder& out) { link::encode_args(out, copy); }) == wire, "arguments keep their meaning");
  check_reply(in, args);
}

template <class... Args>
void check_one_of(uint32_t procedure, const Decoder& in) {
  (check_exchange<Args>(procedure, in), ...);
}

}  // namespace

// The number of a procedure, a caller, the arguments and the reply.
void link_messages(std::string_view bytes) {
  using namespace link;
  Input input(bytes);
  const uint32_t procedure = input.byte();
  Decoder in(Bytes::copy_of(input.rest()));
  decode_caller(in);
  check_one_of<HelloArgs, GetinvArgs, ReclaimArgs, GoodbyeArgs, ReplayArgs, TreeArgs, FetchArgs, NamesArgs,
               DelegateArgs, StageArgs, StoreArgs, DigestArgs, SnapshotArgs, SeekArgs, RecallArgs, FlushArgs, TakeArgs,
               ReturnArgs, YieldArgs, ChangesArgs, WaitsArgs, BlockArgs>(procedure, in);
  if (const auto args = nfs::decode_args(in, procedure))
    std::visit([&](const auto& each) { check_reply(in, each); }, *args);
}

}  // namespace tailorfs::fuzz
