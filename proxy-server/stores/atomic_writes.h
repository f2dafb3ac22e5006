#pragma once

#include "proxy-server/export/export_parts.h"
#include "proxy-server/stores/rewrite.h"

namespace tailorfs {

// Changes of content that take many calls at the origin, and that the session sees in one step: stores and appends.
//
// Each holds the file's lock throughout, and its plan is durable before the origin hears of it. So it ends with the
// file wholly new or wholly old, if need be in the server's next run, and no client can look in between.
class AtomicWrites {
 public:
  AtomicWrites(Runtime& runtime, const ExportParts& parts, Stagings& stagings)
      : runtime_(runtime), parts_(parts), stagings_(stagings) {}
  // Call it first. It takes the locks of the files that a crash left half done, and finishes those in the background.
  void recover();

  Task<Reply> serve(Caller caller, link::StageArgs args);
  Task<SetattrReply> serve(Caller caller, link::StoreArgs args);
  Task<WriteReply> append(Caller caller, WriteArgs args);

 private:
  // Completes a plan from the file's present state, or says why there is none.
  using Planner = std::function<Status(const Attributes& now, RewritePlan& plan)>;

  Task<SetattrReply> change(Caller caller, Handle file, std::optional<Wcc::Before> base, Stagings::Pointer staged,
                            Planner planner);
  Task<Status> record(Caller caller, const RewritePlan* plan, Stagings::Pointer staged);
  Task<Status> carry_out(RequestId request, const RewritePlan* plan, Stagings::Pointer staged, bool is_first);
  Task<void> end_plan(RequestId request, Status outcome, Stagings::Pointer staged);
  Task<void> resume(RequestId request, RewritePlan plan);

  Runtime& runtime_;
  const ExportParts parts_;
  Stagings& stagings_;
  Scope resuming_;
};

}  // namespace tailorfs
