#pragma once

#include "proxy-client/api/client_file_system.h"
#include "proxy-client/api/warm_request.h"
#include "proxy-client/fetch/walk_context.h"

// What users ask of the cache by path. See ProxyClient.
namespace tailorfs {

Task<Result<void>> warm_paths(WalkContext context, ClientFileSystem* files, WarmRequest request,
                              WarmProgress* progress);

// Calls `forget` for each cached file at and below `path`, after the files below it. It follows cached names,
// and says whether those were all there.
Task<bool> for_each_cached(WalkContext context, Handle root, std::string path,
                           std::function<void(const Handle&)> forget);

}  // namespace tailorfs
