#pragma once

#include "proxy-server/consistency/consistency.h"
#include "proxy-server/consistency/delegation_table.h"

namespace tailorfs {

// Looks at each file in the table once in `rescan`, at a bounded rate, until it is cancelled. The model hears of
// changes made directly at the origin through FileObserver::seen.
Task<void> rescan_forever(ModelContext context, const DelegationTable& table);

}  // namespace tailorfs
