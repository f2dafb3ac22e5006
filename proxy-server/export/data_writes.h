#pragma once

#include "proxy-server/export/export_parts.h"
#include "rpc/link/link.h"

namespace tailorfs {

// WRITE, COMMIT and REPLAY: the operations that are safe to repeat, and whose data a crash of the origin can lose until
// it is committed. The write verifier in their replies changes with each restart of the origin or of this server.
class DataWrites {
 public:
  DataWrites(const ExportParts& parts, Versions& versions) : parts_(parts), versions_(versions) {}

  // A WRITE without data changes nothing.
  Task<WriteReply> serve(Caller caller, WriteArgs args);
  Task<CommitReply> serve(Caller caller, CommitArgs args);
  // Applies a client's delayed changes, unless another writer has come first.
  Task<link::ReplayReply> serve(Caller caller, link::ReplayArgs args);

 private:
  Task<WriteReply> probe(Caller caller, WriteArgs empty, Inspector::AttrResult before);
  // Takes the origin's verifier, and gives ours.
  Verifier note_verifier(Verifier origin);
  Task<void> look_again(std::vector<Handle> files);

  const ExportParts parts_;
  Versions& versions_;
  std::optional<Verifier> origin_verifier_;
  uint64_t origin_restarts_ = 0;
  Scope scope_;
};

}  // namespace tailorfs
