#include "proxy-client/cache/write_grants.h"

#include "common/base/planted_bug.h"

namespace tailorfs {

Grant WriteGrants::accept(const Handle& file, Grant grant, uint64_t sending) {
  if (grant < Grant::write) return grant;
  if (sending <= returned_at(file)) return Grant::read;
  add(file);
  return grant;
}

void WriteGrants::add(const Handle& file) {
  used_.try_emplace(file, runtime_.now());
  note_grant();
}

void WriteGrants::note_use(const Handle& file) {
  if (const auto found = used_.find(file); found != used_.end()) found->second = last_use_ = runtime_.now();
}

void WriteGrants::note_grant() {
  if (!std::exchange(owes_return_, true)) changed.notify_all();
}

uint64_t WriteGrants::returned_at(const Handle& file) const {
  return std::max(all_returned_at_, returned_at_.empty() ? 0 : returned_at_[std::hash<Handle>()(file) % kSlots]);
}

void WriteGrants::mark(const link::ReturnArgs& args, uint64_t sending) {
  if (args.is_for_all) all_returned_at_ = sending;
  if (!args.files.empty()) returned_at_.resize(kSlots);
  for (const Handle& file : args.files) returned_at_[std::hash<Handle>()(file) % kSlots] = sending;
}

void WriteGrants::begin_return(const link::ReturnArgs& args) {
  mark(args, kUnanswered);
  if (args.is_for_all) owes_return_ = false;
  if (planted_bug == Bug::keeps_returned_grant) return;
  if (args.is_for_all) used_ = {};
  for (const Handle& file : args.files) used_.erase(file);
}

void WriteGrants::end_return(const link::ReturnArgs& args, uint64_t sendings) {
  mark(args, sendings);
  changed.notify_all();
}

}  // namespace tailorfs
