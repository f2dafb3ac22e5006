#pragma once

#include "proxy-server/consistency/consistency.h"
#include "proxy-server/consistency/delegation_table.h"
#include "proxy-server/origin/change_source.h"

namespace tailorfs {

// Looks at each file in the table once in `rescan`, at a bounded rate, until it is cancelled. The model hears of
// changes made directly at the origin through FileObserver::seen.
Task<void> rescan_forever(ModelContext context, const DelegationTable& table);

// Tells `model` of the files that `source` names, soon and at a bounded rate, until it is cancelled.
Task<void> follow_changes(ModelContext context, ChangeSource& source, Handles& handles, FileObserver& model);

}  // namespace tailorfs
