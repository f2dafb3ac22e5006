#pragma once

#include "proxy-server/export/export_parts.h"
#include "rpc/link/delayed_names.h"

namespace tailorfs {

// SETATTR, which happens exactly once, and the stamps that end a batch of delayed names.
class AttributeChanges {
 public:
  explicit AttributeChanges(const ExportParts& parts) : parts_(parts) {}

  // If a client has answered it already, `delayed` says what that client took for granted.
  Task<SetattrReply> serve(Caller caller, SetattrArgs args, const link::NameChange* delayed = nullptr);
  // Gives a file the times that its client has shown.
  Task<Inspector::AttrResult> stamp(Caller caller, link::NamesArgs::Stamp times);

 private:
  // Whether a delayed change would replace only what its client saw.
  Task<bool> replaces_what_was_seen(Caller caller, const link::NameChange* change, Inspector::AttrResult sight);

  const ExportParts parts_;
};

}  // namespace tailorfs
