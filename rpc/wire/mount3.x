/* MOUNT version 3 (RFC 1813, appendix I) and rpcbind's GETADDR and GETPORT (RFC 1833), with every field bounded. */

const MOUNTPROC3_NULL = 0;
const MOUNTPROC3_MNT = 1;
const MOUNTPROC3_DUMP = 2;
const MOUNTPROC3_UMNT = 3;
const MOUNTPROC3_UMNTALL = 4;
const MOUNTPROC3_EXPORT = 5;

typedef opaque mount_path<1024>;

struct mount_granted {
  opaque handle<64>;
  unsigned flavors<32>;
};

/* The status is numbered like NFSv3's. */
union mount_result switch (unsigned status) {
  case 0: mount_granted granted;
  default: void;
};

/* EXPORT's list, when it has one entry and that has no groups. */
struct mount_only_export {
  bool present;
  mount_path path;
  bool has_groups;
  bool has_next;
};

const RPCBIND_PROGRAM = 100000;
const RPCBIND_VERSION = 2;
const RPCBIND_GETPORT = 3;

struct rpcbind_query {
  unsigned prog;
  unsigned vers;
  unsigned protocol;
  unsigned port;
};

/* Of versions 3 and 4. */
const RPCBIND_GETADDR = 3;

typedef opaque rpcbind_text<255>;

struct rpcbind_address_query {
  unsigned prog;
  unsigned vers;
  rpcbind_text netid;
  rpcbind_text address;
  rpcbind_text owner;
};
