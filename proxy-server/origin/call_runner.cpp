#include "proxy-server/origin/call_runner.h"

#include <fcntl.h>
#include <sys/resource.h>

namespace tailorfs {
namespace {

// How often this thread has had to wait, as for a disk.
size_t waits_so_far() {
  rusage usage{};
  getrusage(RUSAGE_THREAD, &usage);
  return usage.ru_nvcsw;
}

// A call that ran out of descriptors halfway would fail, perhaps with a part of its change made.
bool has_spare_descriptors(const LocalFile& any) {
  std::array<UniqueFd, 3> spares;
  for (UniqueFd& spare : spares) spare = UniqueFd(fcntl(any.fd.get(), F_DUPFD_CLOEXEC, 0));
  return std::ranges::all_of(spares, [](const UniqueFd& spare) { return static_cast<bool>(spare); });
}

}  // namespace

CallRunner::CallRunner(Runtime& runtime, LocalTree& tree, const FileFinder& finder, const TreeWatcher& watcher)
    : runtime_(runtime), tree_(tree), finder_(finder), watcher_(watcher) {
  scope_.spawn(gather_forever());
}

Task<void> CallRunner::run_alone(PendingCall* call) {
  const auto on_worker = [&] { attempt({&call, 1}); };
  co_await runtime_.offload(on_worker);
}

Task<void> CallRunner::run_in_company(std::shared_ptr<PendingCall> call) {
  waiting_.push_back(call);
  arrived_.notify_all();
  co_await call->finished.wait();
}

// This wakes after the coroutines that were ready before it, so no call waits for company that is not there yet.
Task<void> CallRunner::gather_forever() {
  while (true) {
    while (waiting_.empty()) co_await arrived_.wait();
    Batch batch;
    do {
      batch.push_back(std::move(waiting_.front()));
      waiting_.pop_front();
    } while (!waiting_.empty() && batch.size() < batch_size_ && waiting_.front()->caller == batch.front()->caller);
    scope_.spawn(travel(std::move(batch)));
  }
}

Task<void> CallRunner::travel(Batch batch) {
  std::vector<PendingCall*> calls;
  for (const auto& call : batch) calls.push_back(call.get());
  const auto on_worker = [&] {
    const size_t before = waits_so_far();
    attempt(calls);
    return waits_so_far() - before;
  };
  const size_t waits = co_await runtime_.offload(on_worker);
  // Calls that wait for the disk do better side by side.
  batch_size_ = 2 * waits >= calls.size() ? (batch_size_ + 1) / 2 : std::min(batch_size_ + 1, kLargestBatch);
  for (PendingCall* call : calls) call->finished.notify_all();
}

// The calls have one caller. Status::jukebox says that one has not begun, for lack of descriptors.
void CallRunner::attempt(std::span<PendingCall* const> calls) const {
  // The files are found before the caller's identity is taken: a handle works whatever the directories above allow.
  std::vector<std::vector<LocalFile>> files;
  files.reserve(calls.size());
  for (PendingCall* call : calls) files.push_back(open_operands(*call));

  const auto opened = std::ranges::find_if(files, [](const auto& operands) { return !operands.empty(); });
  const bool has_room = opened == files.end() || has_spare_descriptors(opened->front());
  Actor actor(calls.front()->caller);
  for (size_t i = 0; i < calls.size(); ++i) {
    PendingCall::Outcome& outcome = calls[i]->outcome;
    if (files[i].empty()) continue;
    if (!has_room) {
      outcome.status = Status::jukebox;
    } else if (actor.accepted()) {
      LocalCall local(tree_, actor, outcome.sightings);
      calls[i]->run(local, files[i]);
      note_rebirths(*calls[i], files[i]);
    } else {
      outcome.status = Status::access;
    }
  }
}

// The call itself may have had its files copied up.
void CallRunner::note_rebirths(PendingCall& call, std::span<LocalFile> files) const {
  for (size_t i = 0; i < files.size(); ++i) {
    if (!files[i].copy_ups) continue;
    if (const auto now = tree_.identify(std::move(files[i].fd))) call.operands[i].birth = now->key.generation;
  }
}

// All of them, or else none and an outcome.
std::vector<LocalFile> CallRunner::open_operands(PendingCall& call) const {
  std::vector<LocalFile> files;
  for (PendingCall::Operand& operand : call.operands) {
    Result<LocalFile> file = finder_.open(operand.key, operand.lead);
    if (!file) {
      const int code = file.error().code;
      if (code == ENOENT) call.outcome.misplaced = operand.key;
      call.outcome.status = status_of_open(code);
      return {};
    }
    if (operand.wants_watch && file->is(FileType::directory)) {
      operand.watch = watcher_.attach(*file);
      // No change may fall between the attributes and the watch.
      file->attributes = tree_.current_attributes(*file).value_or(file->attributes);
    }
    files.push_back(std::move(*file));
  }
  return files;
}

}  // namespace tailorfs
