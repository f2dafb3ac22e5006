#pragma once

#include "proxy-server/export/base_guard.h"
#include "proxy-server/export/folder_changes.h"
#include "proxy-server/export/intents.h"

namespace tailorfs {

// What the classes that change the export work with. All of it outlives them.
struct ExportParts {
  KeyValueStore& store;
  LogicalClock& clock;
  Handles& origin;
  Inspector& inspector;
  Intents& intents;
  BaseGuard& bases;
  FolderChanges& folders;
};

}  // namespace tailorfs
