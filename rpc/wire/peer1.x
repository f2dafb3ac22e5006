/* What one client asks of another. It has the link's program number and version, on a connection of its own. */

#ifdef RPC_HDR
%#include "nfs3.h"
#endif

struct peer_block_args {
  nfs3_handle file;
  unsigned hyper content_version;
  unsigned hyper block; /* Its offset, in units of 64 KiB. */
  unsigned length;      /* From 1 to 64 KiB. */
  bool waits;           /* For a block that is coming. */
};

struct peer_block_reply {
  bool is_coming;     /* The peer has asked the server for it. */
  opaque data<65536>; /* Empty if the peer lacks it. */
};

program PEER_PROGRAM {
  version PEER_VERSION {
    void             PEER_NULL(void) = 0;
    peer_block_reply PEER_BLOCK(peer_block_args) = 80;
  } = 1;
} = 0x20746673;
