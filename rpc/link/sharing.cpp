#include "rpc/link/sharing.h"

#include "common/base/hash.h"
#include "common/base/pack.h"

namespace tailorfs::link {

// The key is no secret: a digest is trusted because it comes from the server.
Digest block_digest(std::string_view block) { return unpack<Digest>(keyed_hash("tailorfs block", block)).value(); }

}  // namespace tailorfs::link
