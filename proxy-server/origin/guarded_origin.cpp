#include "proxy-server/origin/guarded_origin.h"

#include "rpc/fs/walk.h"
#include "rpc/nfs/nfs_codec.h"

namespace tailorfs {
namespace {

class GuardedOrigin final : public FileSystemOf<GuardedOrigin> {
 public:
  GuardedOrigin(Runtime& runtime, FileSystem& origin, const SessionTerms& terms, OriginCalls& calls)
      : runtime_(runtime), origin_(origin), identity_(terms.identity), read_only_(terms.read_only), calls_(calls) {}

  Task<Handle> root() override { return origin_.root(); }

  template <class Args>
  Task<typename Args::Reply> serve(Caller caller, Args args) {
    if (Change<Args> && read_only_) co_return failure<typename Args::Reply>(Status::read_only);
    caller.credential = identity_.map(caller.credential);
    const uint32_t procedure = nfs::procedure_of(args);
    OriginCalls::Open open;
    open.since = runtime_.now();
    calls_.open.push_back(open);
    const WaitingFor origin(WaitCause::origin);
    typename Args::Reply reply = co_await origin_.call(caller, std::move(args));
    calls_.answered[procedure].add(reply.status, runtime_.now() - open.since);
    co_return reply;
  }

 private:
  Runtime& runtime_;
  FileSystem& origin_;
  Identity identity_;
  bool read_only_;
  OriginCalls& calls_;
};

}  // namespace

std::unique_ptr<FileSystem> guard_origin(Runtime& runtime, FileSystem& origin, const SessionTerms& terms,
                                         OriginCalls& calls) {
  return std::make_unique<GuardedOrigin>(runtime, origin, terms, calls);
}

}  // namespace tailorfs
