#pragma once

#include "proxy-client/pending/names/name_log.h"

// Rewrites a new change, before it enters the log, so that less has to cross the link.
namespace tailorfs {

// Merges a change of attributes into the file's last change, where that has not left yet.
void fold_attributes(NameLog& log, DelayedName& name);

// Cancels all that was done to a file that the change takes away, if the origin has never heard of that file. Gives
// the other directories whose changes were cancelled: the origin still lacks their times.
std::vector<Handle> cancel_short_life(NameLog& log, DelayedName& name);

}  // namespace tailorfs
