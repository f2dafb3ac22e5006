#pragma once

#include "proxy-server/consistency/consistency.h"
#include "proxy-server/export/export.h"

namespace tailorfs {

// Makes a batch of a client's delayed changes of names, the independent ones side by side. It never waits for another
// client, which might be waiting for this one: a change that has to is left for a later batch.
Task<link::NamesReply> replay_names(Export* files, Consistency* model, Caller caller, link::NamesArgs args);

}  // namespace tailorfs
