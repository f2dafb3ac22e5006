/* The envelopes of ONC RPC version 2 (RFC 5531), with every field bounded. Arguments or results follow each. */

const RPC2_VERSION = 2;
const RPC2_CALL = 0;
const RPC2_REPLY = 1;

const RPC2_AUTH_NONE = 0;
const RPC2_AUTH_SYS = 1;

struct rpc2_start {
  unsigned xid;
  unsigned direction;
};

struct rpc2_auth {
  unsigned flavor;
  opaque body<400>;
};

/* The body of an AUTH_SYS credential. */
struct rpc2_auth_sys {
  unsigned stamp;
  opaque machine<255>;
  unsigned uid;
  unsigned gid;
  unsigned groups<16>;
};

struct rpc2_call {
  unsigned rpc_version;
  unsigned prog;
  unsigned vers;
  unsigned proc;
  rpc2_auth credential;
  rpc2_auth verifier;
};

struct rpc2_range {
  unsigned low;
  unsigned high;
};

const RPC2_SUCCESS = 0;
const RPC2_PROG_UNAVAIL = 1;
const RPC2_PROG_MISMATCH = 2;
const RPC2_PROC_UNAVAIL = 3;
const RPC2_GARBAGE_ARGS = 4;
const RPC2_SYSTEM_ERR = 5;

union rpc2_outcome switch (unsigned status) {
  case RPC2_PROG_MISMATCH: rpc2_range supported;
  default: void;
};

struct rpc2_accepted {
  rpc2_auth verifier;
  rpc2_outcome outcome;
};

const RPC2_RPC_MISMATCH = 0;
const RPC2_AUTH_ERROR = 1;
const RPC2_AUTH_BADCRED = 1;

union rpc2_denied switch (unsigned status) {
  case RPC2_RPC_MISMATCH: rpc2_range supported;
  case RPC2_AUTH_ERROR: unsigned why;
};

const RPC2_ACCEPTED = 0;
const RPC2_DENIED = 1;

union rpc2_reply switch (unsigned status) {
  case RPC2_ACCEPTED: rpc2_accepted accepted;
  case RPC2_DENIED: rpc2_denied denied;
};
