#include "proxy-client/front/open_files.h"

#include <algorithm>

#include "common/log.h"

namespace tailorfs {

OpenFiles::OpenFiles(Runtime& runtime, FileSystem& files, Observer observer)
    : runtime_(runtime), files_(files), observer_(std::move(observer)) {}

std::shared_ptr<OpenFiles::File> OpenFiles::find(const Handle& file) const {
  const auto found = open_.find(file);
  return found == open_.end() ? nullptr : found->second;
}

Task<OpenFile*> OpenFiles::open(Caller opener, Handle file, bool writable) {
  co_await outwait_removal(file);
  std::shared_ptr<File>& state = open_[file];
  if (!state) state = std::make_shared<File>();
  co_return &state->opens.emplace_back(file, opener, writable, state->untold);
}

void OpenFiles::release(OpenFile& open) {
  const Handle handle = open.file;
  std::list<OpenFile>& opens = open_.at(handle)->opens;
  opens.remove_if([&](const OpenFile& other) { return &other == &open; });
  if (opens.empty()) retiring_.spawn(retire(handle));
}

Task<void> OpenFiles::retire(Handle handle) {
  co_await committed(handle);
  const auto guard = co_await locks_.exclusive(handle);
  const auto file = find(handle);
  // If it has been opened again meanwhile, a later release retires it.
  if (!file || !file->opens.empty() || (file->writes && !file->writes->empty())) co_return;

  if (const auto hidden = hidden_.find(handle); hidden != hidden_.end()) {
    co_await remove_hidden(hidden->second);
    hidden_.erase(handle);
  } else if (untold_ == Status::ok) {
    untold_ = file->untold;
  }
  open_.erase(handle);
  retired_.notify_all();
}

Task<Result<void>> OpenFiles::close_all() {
  std::vector<OpenFile*> left;
  for (const auto& [handle, file] : open_) {
    for (OpenFile& open : file->opens) left.push_back(&open);
  }
  for (OpenFile* open : left) release(*open);
  co_await retiring_.join();
  if (untold_ == Status::ok) co_return {};
  co_return system_error("data written through the mount was lost after its file was closed", to_errno(untold_));
}

Task<void> OpenFiles::room() {
  while (budget_.used() >= WriteBudget::kLimit) co_await budget_.freed.wait();
}

Errno OpenFiles::write(OpenFile& open, uint64_t offset, std::string_view data) {
  if (open.failure != Status::ok) return report(open);
  File& file = *open_.at(open.file);
  if (!file.writes) {
    file.writes.emplace(
        runtime_, files_, budget_, open.file,
        [this, &file, handle = open.file](Status status, const Wcc& wcc) { on_reply(handle, file, status, wcc); });
  }
  file.writes->add(open.opener.credential, offset, data);
  return 0;
}

void OpenFiles::on_reply(const Handle& handle, File& file, Status status, const Wcc& wcc) {
  if (status == Status::ok) return observer_(handle, wcc);
  observer_(handle, Wcc());
  bool news = file.opens.empty();
  for (OpenFile& open : file.opens) {
    if (open.failure != Status::ok) continue;
    open.failure = status;
    news = true;
  }
  if (news && file.untold == Status::ok) {
    file.untold = status;
    log::warning("a delayed write failed: {}", describe(status));
  }
}

Errno OpenFiles::report(const OpenFile& open) {
  if (open.failure != Status::ok) open_.at(open.file)->untold = Status::ok;
  return to_errno(open.failure);
}

Task<void> OpenFiles::written(Handle file) {
  const auto state = find(file);
  if (state && state->writes) co_await state->writes->written();
}

Task<void> OpenFiles::committed(Handle file) {
  const auto state = find(file);
  if (state && state->writes) co_await state->writes->committed();
}

Task<ReadReply> OpenFiles::read(Caller caller, ReadArgs args) {
  co_await written(args.file);
  co_return co_await files_.call(caller, args);
}

Task<SetattrReply> OpenFiles::setattr(Caller caller, SetattrArgs args) {
  // Written is not enough: a write that had to be sent again would undo a truncation, or move the times.
  co_await committed(args.file);
  const SetattrReply reply = co_await files_.call(caller, args);
  // It may be the only news that the file's earlier writes have become a conflict, and their writer must stop too.
  if (const auto file = find(args.file); file && reply.status == Status::io) {
    for (OpenFile& open : file->opens) open.failure = open.writable ? Status::io : open.failure;
  }
  co_return reply;
}

Task<LinkReply> OpenFiles::link(Caller caller, LinkArgs args) {
  co_await committed(args.file);
  co_return co_await files_.call(caller, args);
}

bool OpenFiles::overlay(const Handle& file, Attributes& attributes) const {
  const auto state = find(file);
  if (!state) return true;
  if (hidden_.contains(file) && attributes.links > 0) --attributes.links;
  const uint64_t pending = state->writes ? state->writes->pending_size() : 0;
  attributes.size = std::max(attributes.size, pending);
  return pending == 0;
}

bool OpenFiles::is_writing(const Handle& file, uint32_t uid) const {
  const auto state = find(file);
  return state && std::ranges::any_of(state->opens, [&](const OpenFile& open) {
           return open.writable && open.opener.credential.uid == uid;
         });
}

}  // namespace tailorfs
