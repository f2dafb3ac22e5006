#include "proxy-server/export/export.h"

namespace tailorfs {
namespace {

constexpr std::string_view kSecretKey = "s";
constexpr std::string_view kEpochKey = "e";

}  // namespace

Task<Result<std::unique_ptr<Export>>> Export::open(Runtime& runtime, KeyValueStore& store, FileSystem& origin) {
  if (!store.get(kSecretKey)) {
    store.put(std::string(kSecretKey), pack(runtime.random(), runtime.random(), runtime.random(), runtime.random()));
  }
  const std::string secret(store.get(kSecretKey).value());
  const uint64_t epoch = store.load<uint64_t>(kEpochKey).value_or(0) + 1;
  store.put(std::string(kEpochKey), pack(epoch));

  GetattrArgs getattr;
  getattr.file = co_await origin.root();
  const Caller self{own_credential()};
  const FileReply top = co_await origin.call(self, getattr);
  if (!top.ok()) co_return system_error("cannot read the top of the export", to_errno(top.status));

  std::unique_ptr<Export> made(new Export(runtime, store, origin, secret, epoch, getattr.file, top.attributes->fsid));
  made->root_ = co_await made->origin_.root();
  co_await made->intents_.recover();
  if (const Result<void> synced = co_await store.sync(); !synced) co_return synced.error();
  co_return std::move(made);
}

Export::Export(Runtime& runtime, KeyValueStore& store, FileSystem& origin, const std::string& secret, uint64_t epoch,
               const Handle& origin_root, uint64_t root_fsid)
    : clock_(epoch),
      origin_(origin, store, secret, origin_root, root_fsid),
      versions_(runtime, store),
      history_(store, epoch, runtime.wall_time()),
      inspector_(runtime, origin_, versions_, history_, clock_),
      intents_(origin_, store),
      bases_(origin_, history_, store, epoch),
      parts_{store, clock_, origin_, inspector_, intents_, bases_, folders_},
      queries_(origin_, inspector_),
      listings_(runtime, origin_, inspector_, folders_),
      writes_(parts_, versions_),
      attributes_(parts_),
      names_(parts_) {}

}  // namespace tailorfs
