#include "proxy-server/origin/guarded_origin.h"

#include "rpc/nfs_codec.h"
#include "rpc/walk.h"

namespace tailorfs {
namespace {

class GuardedOrigin final : public FileSystemOf<GuardedOrigin> {
 public:
  GuardedOrigin(Runtime& runtime, FileSystem& origin, const SessionTerms& terms, OperationCounts& counts)
      : runtime_(runtime), origin_(origin), identity_(terms.identity), read_only_(terms.read_only), counts_(counts) {}

  Task<Handle> root() override { return origin_.root(); }

  template <class Args>
  Task<typename Args::Reply> serve(Caller caller, Args args) {
    if (Change<Args> && read_only_) co_return failure<typename Args::Reply>(Status::read_only);
    caller.credential = identity_.map(caller.credential);
    const uint32_t procedure = nfs::procedure_of(args);
    const Instant start = runtime_.now();
    typename Args::Reply reply = co_await origin_.call(caller, std::move(args));
    counts_[procedure].add(reply.status, runtime_.now() - start);
    co_return reply;
  }

 private:
  Runtime& runtime_;
  FileSystem& origin_;
  Identity identity_;
  bool read_only_;
  OperationCounts& counts_;
};

}  // namespace

std::unique_ptr<FileSystem> guard_origin(Runtime& runtime, FileSystem& origin, const SessionTerms& terms,
                                         OperationCounts& counts) {
  return std::make_unique<GuardedOrigin>(runtime, origin, terms, counts);
}

}  // namespace tailorfs
