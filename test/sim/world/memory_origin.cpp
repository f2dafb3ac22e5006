#include "test/sim/world/memory_origin.h"

#include "rpc/fs/walk.h"
#include "rpc/nfs/nfs_codec.h"

namespace tailorfs::sim {
namespace {

// `omits()` decides for each part.
template <class Args, class R>
void leave_out_what_is_optional(const Args& args, R& reply, const std::function<bool()>& omits) {
  const auto offer = [&](auto& part) {
    if (omits()) part.reset();
  };
  for_each_wcc(args, reply, [&](const Handle& /*file*/, Wcc& wcc) {
    offer(wcc.before);
    offer(wcc.after);
  });
  if constexpr (requires { reply.attributes; } && !OneOf<Args, GetattrArgs>) offer(reply.attributes);
  if constexpr (OneOf<Args, LookupArgs>) offer(reply.directory_attributes);
  if constexpr (OneOf<Args, CreateArgs>) offer(reply.file);
  if constexpr (OneOf<Args, ReaddirArgs>) {
    for (DirectoryEntry& entry : reply.entries) {
      offer(entry.file);
      offer(entry.attributes);
    }
  }
}

}  // namespace

class MemoryOrigin::Stub final : public FileSystemOf<Stub> {
 public:
  explicit Stub(MemoryOrigin& origin) : origin_(origin) {}

  Task<Handle> root() override { co_return origin_.tree_.root(); }

  template <class Args>
  Task<typename Args::Reply> serve(Caller caller, Args args) {
    if (origin_.throws_at_ == nfs::procedure_name(nfs::procedure_of(args)))
      throw std::logic_error(std::exchange(origin_.throws_at_, {}));
    const auto reply = std::make_shared<typename Args::Reply>();
    const auto apply = [this, caller, args, reply] {
      ++origin_.calls_[std::string(nfs::procedure_name(nfs::procedure_of(args)))];
      *reply = origin_.tree_.apply(origin_.tree_.admit(caller.credential), args);
      if (Change<Args>) origin_.changed_.notify_all();
    };
    while (true) {
      const bool answered = co_await exchange(apply);
      if (answered) break;
      if (NotIdempotent<Args>) co_return failure<typename Args::Reply>(Status::interrupted);
    }
    leave_out_what_is_optional(args, *reply, [this] {
      return origin_.options_.terse || (origin_.options_.fickle && origin_.runtime_.one_in(2));
    });
    co_return std::move(*reply);
  }

 private:
  Duration delay() { return origin_.runtime_.up_to(origin_.options_.delay * (origin_.runtime_.one_in(50) ? 20 : 1)); }

  // Whether the answer came before any crash. Returns only while the origin runs.
  Task<bool> exchange(std::function<void()> apply) {
    while (!origin_.running_) co_await origin_.started_.wait();
    const uint64_t crashes = origin_.crashes_;
    const Duration there = delay();
    in_flight_.spawn(deliver(std::move(apply), there, crashes));
    co_await origin_.runtime_.sleep(there + delay());
    const bool answered = crashes == origin_.crashes_;
    while (!origin_.running_) co_await origin_.started_.wait();
    co_return answered;
  }

  Task<void> deliver(std::function<void()> apply, Duration there, uint64_t crashes) {
    co_await origin_.runtime_.sleep(there);
    if (crashes == origin_.crashes_) apply();
  }

  MemoryOrigin& origin_;
  Scope in_flight_;
};

MemoryOrigin::MemoryOrigin(VirtualRuntime& runtime, OriginOptions options)
    : runtime_(runtime), options_(options), tree_(runtime, options), stub_(std::make_unique<Stub>(*this)) {}

MemoryOrigin::~MemoryOrigin() = default;

FileSystem& MemoryOrigin::files() { return *stub_; }

void MemoryOrigin::crash(bool lucky) {
  running_ = false;
  ++crashes_;
  tree_.lose_power(lucky);
}

void MemoryOrigin::start() {
  running_ = true;
  started_.notify_all();
}

}  // namespace tailorfs::sim
