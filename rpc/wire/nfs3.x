/*
 * NFS version 3 (RFC 1813), with every field bounded. The bytes are the RFC's; the declarations differ in three ways.
 *   - A result is coded in parts: its status, what both outcomes share, and the `*_ok` struct of a success.
 *   - File data is not declared. It follows its length, and travels without a copy.
 *   - A listing is coded entry by entry, because rpcgen's lists recurse.
 * Names are opaque, so that one with a zero byte can be seen and refused.
 */

enum nfs3_procedure {
  NFS3_NULL = 0,      NFS3_GETATTR = 1,  NFS3_SETATTR = 2,  NFS3_LOOKUP = 3,    NFS3_ACCESS = 4,
  NFS3_READLINK = 5,  NFS3_READ = 6,     NFS3_WRITE = 7,    NFS3_CREATE = 8,    NFS3_MKDIR = 9,
  NFS3_SYMLINK = 10,  NFS3_MKNOD = 11,   NFS3_REMOVE = 12,  NFS3_RMDIR = 13,    NFS3_RENAME = 14,
  NFS3_LINK = 15,     NFS3_READDIR = 16, NFS3_READDIRPLUS = 17,                 NFS3_FSSTAT = 18,
  NFS3_FSINFO = 19,   NFS3_PATHCONF = 20, NFS3_COMMIT = 21
};

typedef opaque nfs3_handle<64>;
typedef opaque nfs3_text<4096>;

struct nfs3_time {
  unsigned seconds;
  unsigned nanoseconds;
};

struct nfs3_device {
  unsigned major_number;
  unsigned minor_number;
};

struct nfs3_attributes {
  unsigned type;
  unsigned mode;
  unsigned links;
  unsigned uid;
  unsigned gid;
  unsigned hyper size;
  unsigned hyper used;
  nfs3_device device;
  unsigned hyper fsid;
  unsigned hyper file_id;
  nfs3_time atime;
  nfs3_time mtime;
  nfs3_time ctime;
};

struct nfs3_before {
  unsigned hyper size;
  nfs3_time mtime;
  nfs3_time ctime;
};

union nfs3_maybe_attributes switch (bool present) { case TRUE: nfs3_attributes value; default: void; };
union nfs3_maybe_before switch (bool present) { case TRUE: nfs3_before value; default: void; };
union nfs3_maybe_handle switch (bool present) { case TRUE: nfs3_handle value; default: void; };
union nfs3_maybe_time switch (bool present) { case TRUE: nfs3_time value; default: void; };
union nfs3_maybe_word switch (bool present) { case TRUE: unsigned value; default: void; };
union nfs3_maybe_size switch (bool present) { case TRUE: unsigned hyper value; default: void; };

struct nfs3_wcc {
  nfs3_maybe_before before;
  nfs3_maybe_attributes after;
};

/* 0 keeps the time, 1 takes the server's. */
union nfs3_new_time switch (unsigned how) { case 0: void; case 1: void; case 2: nfs3_time value; };

struct nfs3_new_attributes {
  nfs3_maybe_word mode;
  nfs3_maybe_word uid;
  nfs3_maybe_word gid;
  nfs3_maybe_size size;
  nfs3_new_time atime;
  nfs3_new_time mtime;
};

/* A name in a directory: the arguments of LOOKUP, REMOVE and RMDIR, and the start of the creating procedures'. */
struct nfs3_place {
  nfs3_handle directory;
  nfs3_text name;
};

/* The arguments of READ and COMMIT. */
struct nfs3_range {
  nfs3_handle file;
  unsigned hyper offset;
  unsigned count;
};

struct nfs3_setattr_args {
  nfs3_handle file;
  nfs3_new_attributes changes;
  nfs3_maybe_time guard;
};

struct nfs3_write_args {
  nfs3_range range;
  unsigned stability;
  unsigned length;
};

union nfs3_create_how switch (unsigned mode) {
  case 0:
  case 1: nfs3_new_attributes attributes;
  case 2: unsigned hyper verifier;
};

struct nfs3_readdir_args {
  nfs3_handle directory;
  unsigned hyper cookie;
  unsigned hyper verifier;
  unsigned count; /* READDIRPLUS adds the count that matters after this one. */
};

struct nfs3_read_ok {
  unsigned count;
  bool eof;
  unsigned length;
};

struct nfs3_write_ok {
  unsigned count;
  unsigned stability;
  unsigned hyper verifier;
};

/* READDIRPLUS adds attributes and a handle. */
struct nfs3_entry {
  unsigned hyper file_id;
  nfs3_text name;
  unsigned hyper cookie;
};

struct nfs3_fsstat_ok {
  unsigned hyper total_bytes;
  unsigned hyper free_bytes;
  unsigned hyper available_bytes;
  unsigned hyper total_files;
  unsigned hyper free_files;
  unsigned hyper available_files;
  unsigned steady_seconds;
};

struct nfs3_fsinfo_ok {
  unsigned max_read;
  unsigned preferred_read;
  unsigned read_multiple;
  unsigned max_write;
  unsigned preferred_write;
  unsigned write_multiple;
  unsigned preferred_readdir;
  unsigned hyper max_file_size;
  nfs3_time time_resolution;
  unsigned properties;
};

struct nfs3_pathconf_ok {
  unsigned max_links;
  unsigned max_name;
  bool refuses_long_names;
  bool chown_restricted;
  bool case_insensitive;
  bool case_preserving;
};
