#pragma once

#include <deque>

#include "proxy-server/origin/local_call.h"
#include "proxy-server/origin/tree_watcher.h"

namespace tailorfs {

// One operation of the directory origin, on its way to a worker and back.
struct PendingCall {
  // A file that the call names, on its way from a handle to a descriptor.
  struct Operand {
    FileKey key;
    FileFinder::Lead lead;
    bool wants_watch = false;
    std::optional<Result<int>> watch;
    std::optional<uint64_t> birth;  // Its generation after the call, if it may be reborn.
  };
  struct Outcome {
    Status status = Status::ok;  // Why `run` was not called.
    std::optional<FileKey> misplaced;
    std::vector<Sighting> sightings;
  };

  virtual ~PendingCall() = default;
  // Does the operation on the open files of its operands.
  virtual void run(LocalCall& local, std::span<const LocalFile> files) = 0;

  Credential caller;
  std::vector<Operand> operands;  // In the order of `for_each_handle`.
  Outcome outcome;
  bool may_name_reborn = false;  // The handles in its reply need `FileFinder::latest`.
  Condition finished;
};

// Takes calls to the workers. Waking a worker and taking a caller's identity cost more than a call that the kernel
// answers from memory, so such calls travel together.
class CallRunner {
 public:
  CallRunner(Runtime& runtime, LocalTree& tree, const FileFinder& finder, const TreeWatcher& watcher);

  Task<void> run_alone(PendingCall* call);
  // Only for a call that changes nothing: it may still run after this is cancelled.
  Task<void> run_in_company(std::shared_ptr<PendingCall> call);

 private:
  using Batch = std::vector<std::shared_ptr<PendingCall>>;
  static constexpr size_t kLargestBatch = 16;

  Task<void> gather_forever();
  Task<void> travel(Batch batch);
  void attempt(std::span<PendingCall* const> calls) const;
  void note_rebirths(PendingCall& call, std::span<LocalFile> files) const;
  std::vector<LocalFile> open_operands(PendingCall& call) const;

  Runtime& runtime_;
  LocalTree& tree_;
  const FileFinder& finder_;
  const TreeWatcher& watcher_;
  std::deque<std::shared_ptr<PendingCall>> waiting_;
  size_t batch_size_ = kLargestBatch;
  Condition arrived_;
  Scope scope_;
};

}  // namespace tailorfs
