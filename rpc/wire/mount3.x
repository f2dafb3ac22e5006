/* MOUNT version 3 (RFC 1813, appendix I), and the calls of rpcbind that find it (RFC 1833). Every field is bounded. */

#ifdef RPC_HDR
%#include "nfs3.h"
#endif

typedef opaque mount_path<1024>;
typedef opaque mount_name<255>;

struct mount_granted {
  nfs3_handle root;
  unsigned flavors<32>;
};

union mount_result switch (nfs3_status status) { case NFS3_OK: mount_granted granted; default: void; };

struct mount_entry {
  mount_name host;
  mount_path path;
  mount_entry *next;
};
typedef mount_entry *mount_entries;

struct mount_group {
  mount_name name;
  mount_group *next;
};

struct mount_export {
  mount_path path;
  mount_group *groups;
  mount_export *next;
};
typedef mount_export *mount_exports;

program MOUNT_PROGRAM {
  version MOUNT_VERSION {
    void          MOUNT_NULL(void) = 0;
    mount_result  MOUNT_MNT(mount_path) = 1;
    mount_entries MOUNT_DUMP(void) = 2;
    void          MOUNT_UMNT(mount_path) = 3;
    void          MOUNT_UMNTALL(void) = 4;
    mount_exports MOUNT_EXPORT(void) = 5;
  } = 3;
} = 100005;

typedef opaque rpcbind_text<255>;

struct rpcbind_query {
  unsigned prog;
  unsigned vers;
  unsigned protocol;
  unsigned port;
};

struct rpcbind_address_query {
  unsigned prog;
  unsigned vers;
  rpcbind_text netid;
  rpcbind_text address;
  rpcbind_text owner;
};

program RPCBIND_PROGRAM {
  version RPCBIND_VERSION_2 { unsigned RPCBIND_GETPORT(rpcbind_query) = 3; } = 2;
  version RPCBIND_VERSION_3 { rpcbind_text RPCBIND_GETADDR(rpcbind_address_query) = 3; } = 3;
  version RPCBIND_VERSION_4 { rpcbind_text RPCBIND_GETADDR(rpcbind_address_query) = 3; } = 4;
} = 100000;
