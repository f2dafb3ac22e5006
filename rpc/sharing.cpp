#include "rpc/sharing.h"

#include "common/hash.h"
#include "common/pack.h"

namespace tailorfs::link {

// The key is no secret: a digest is trusted because it comes from the server.
Digest block_digest(std::string_view block) { return unpack<Digest>(keyed_hash("tailorfs block", block)).value(); }

}  // namespace tailorfs::link
