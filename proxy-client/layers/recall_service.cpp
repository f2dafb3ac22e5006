#include "proxy-client/layers/recall_service.h"

#include "common/base/fault_point.h"

namespace tailorfs {

Task<void> RecallService::revoke(link::RecallArgs files) {
  Subtasks waits;
  bool has_discarded = false;
  for (const std::vector<Handle>* list : {&files.changed, &files.removed}) {
    for (const Handle& file : *list) {
      parts_.metadata.distrust(file);
      if (list == &files.removed) has_discarded = parts_.dirty.discard(file) || has_discarded;
      parts_.flusher.hurry(file);
      parts_.name_log.hurry(file);
      if (kernel_ != nullptr) waits.spawn(kernel_->forget(file));
    }
  }
  // Brought back by a crash, the changes would become a needless conflict.
  if (has_discarded) std::ignore = co_await parts_.journal.sync();
  co_await waits.join();
}

Task<void> RecallService::revoke_all() {
  parts_.metadata.distrust_all();
  parts_.flusher.hurry_all();
  parts_.name_flusher.hurry_all();
  co_await forget_in_kernel();
}

Task<void> RecallService::forget_in_kernel() {
  if (kernel_ != nullptr) co_await kernel_->forget_all();
}

link::ReclaimArgs RecallService::claims() const {
  const auto handles_in = [](const auto& table, size_t most) {
    std::vector<Handle> files;
    for (const auto& [handle, state] : table) files.push_back(handle);
    std::ranges::sort(files);
    files.resize(std::min(files.size(), most));
    return files;
  };
  return {handles_in(parts_.dirty.all(), link::kMaxDirtyFiles),
          handles_in(parts_.name_log.files(), link::kMaxHeldFiles)};
}

Task<link::Empty> RecallService::serve(link::RecallArgs args) {
  fault_point("recall-received");
  recalls_ += args.changed.size() + args.removed.size();
  co_await revoke(std::move(args));
  co_return link::Empty();
}

Task<link::FlushReply> RecallService::serve(link::FlushArgs args) {
  fault_point("flush-requested");
  link::FlushReply reply;
  const DirtyFiles::Pointer before = parts_.dirty.find(args.file);
  const bool is_recall = args.wanted || before == nullptr || before->is_clean();
  const link::RecallArgs recall{{args.file}};
  Subtasks forgetting;
  if (is_recall) {
    ++recalls_;
    forgetting.spawn(revoke(recall));
  }
  co_await parts_.name_log.catch_up(args.file);
  if (!is_recall && parts_.dirty.find(args.file) == nullptr) co_return co_await serve(args);
  if (const ByteRange wanted = args.wanted.value_or(ByteRange::everything()); is_recall && wanted.size() > 0)
    reply.status = co_await parts_.flusher.make_range_clean(args.file, wanted);
  // Brought back by a crash, the changes would claim a file that is another's by then.
  if (is_recall) co_await parts_.name_log.forget_for_good();
  co_await forgetting.join();
  if (const DirtyFiles::Pointer dirty = parts_.dirty.find(args.file)) {
    reply.attributes = dirty->shown();
    if (args.wanted) reply.unflushed = dirty->ranges(link::kMaxRanges);
  }
  co_return reply;
}

}  // namespace tailorfs
