/*
 * NFS version 3 (RFC 1813). The bytes are the RFC's, and the declarations differ from its own in these ways:
 *   - Every field is bounded.
 *   - Names are opaque, so that one with a zero byte can be seen and refused.
 *   - Messages with the same layout share one type, and results are a union only if success and failure differ.
 * In a union of results, the arm `ok` is a success and the arm `failed` is any other status.
 */

enum nfs3_status {
  NFS3_OK = 0,                NFS3ERR_PERM = 1,           NFS3ERR_NOENT = 2,           NFS3ERR_IO = 5,
  NFS3ERR_NXIO = 6,           NFS3ERR_ACCES = 13,         NFS3ERR_EXIST = 17,          NFS3ERR_XDEV = 18,
  NFS3ERR_NODEV = 19,         NFS3ERR_NOTDIR = 20,        NFS3ERR_ISDIR = 21,          NFS3ERR_INVAL = 22,
  NFS3ERR_FBIG = 27,          NFS3ERR_NOSPC = 28,         NFS3ERR_ROFS = 30,           NFS3ERR_MLINK = 31,
  NFS3ERR_NAMETOOLONG = 63,   NFS3ERR_NOTEMPTY = 66,      NFS3ERR_DQUOT = 69,          NFS3ERR_STALE = 70,
  NFS3ERR_REMOTE = 71,        NFS3ERR_BADHANDLE = 10001,  NFS3ERR_NOT_SYNC = 10002,    NFS3ERR_BAD_COOKIE = 10003,
  NFS3ERR_NOTSUPP = 10004,    NFS3ERR_TOOSMALL = 10005,   NFS3ERR_SERVERFAULT = 10006, NFS3ERR_BADTYPE = 10007,
  NFS3ERR_JUKEBOX = 10008
};

enum nfs3_type { NF3REG = 1, NF3DIR = 2, NF3BLK = 3, NF3CHR = 4, NF3LNK = 5, NF3SOCK = 6, NF3FIFO = 7 };
enum nfs3_stability { NFS3_UNSTABLE = 0, NFS3_DATA_SYNC = 1, NFS3_FILE_SYNC = 2 };
enum nfs3_time_how { NFS3_KEEP_TIME = 0, NFS3_SERVER_TIME = 1, NFS3_GIVEN_TIME = 2 };
enum nfs3_create_mode { NFS3_UNCHECKED = 0, NFS3_GUARDED = 1, NFS3_EXCLUSIVE = 2 };

typedef opaque nfs3_handle<64>;
typedef opaque nfs3_text<4096>;
typedef opaque nfs3_data<1048576>;

struct nfs3_time {
  unsigned seconds;
  unsigned nanoseconds;
};

struct nfs3_device {
  unsigned major_number;
  unsigned minor_number;
};

struct nfs3_attributes {
  nfs3_type type;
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

struct nfs3_wcc {
  nfs3_before *before;
  nfs3_attributes *after;
};

union nfs3_new_time switch (nfs3_time_how how) {
  case NFS3_KEEP_TIME:
  case NFS3_SERVER_TIME: void;
  case NFS3_GIVEN_TIME: nfs3_time time;
};

struct nfs3_new_attributes {
  unsigned *mode;
  unsigned *uid;
  unsigned *gid;
  unsigned hyper *size;
  nfs3_new_time atime;
  nfs3_new_time mtime;
};

/* A name in a directory. */
struct nfs3_place {
  nfs3_handle directory;
  nfs3_text name;
};

struct nfs3_range {
  nfs3_handle file;
  unsigned hyper offset;
  unsigned count;
};

/* GETATTR */

union nfs3_getattr_results switch (nfs3_status status) { case NFS3_OK: nfs3_attributes ok; default: void; };

/* SETATTR, and the results of REMOVE and RMDIR, whose wcc is the directory's */

struct nfs3_setattr_args {
  nfs3_handle file;
  nfs3_new_attributes changes;
  nfs3_time *guard;
};

struct nfs3_wcc_results {
  nfs3_status status;
  nfs3_wcc wcc;
};

/* LOOKUP */

struct nfs3_lookup_ok {
  nfs3_handle file;
  nfs3_attributes *attributes;
  nfs3_attributes *directory_attributes;
};

union nfs3_lookup_results switch (nfs3_status status) {
  case NFS3_OK: nfs3_lookup_ok ok;
  default: nfs3_attributes *failed; /* The directory's. */
};

/* ACCESS */

struct nfs3_access_args {
  nfs3_handle file;
  unsigned wanted;
};

struct nfs3_access_ok {
  nfs3_attributes *attributes;
  unsigned granted;
};

union nfs3_access_results switch (nfs3_status status) {
  case NFS3_OK: nfs3_access_ok ok;
  default: nfs3_attributes *failed;
};

/* READLINK */

struct nfs3_readlink_ok {
  nfs3_attributes *attributes;
  nfs3_text target;
};

union nfs3_readlink_results switch (nfs3_status status) {
  case NFS3_OK: nfs3_readlink_ok ok;
  default: nfs3_attributes *failed;
};

/* READ */

struct nfs3_read_ok {
  nfs3_attributes *attributes;
  unsigned count; /* The length of the data. */
  bool eof;
  opaque data<>; /* The size of a record bounds it. */
};

union nfs3_read_results switch (nfs3_status status) {
  case NFS3_OK: nfs3_read_ok ok;
  default: nfs3_attributes *failed;
};

/* WRITE */

struct nfs3_write_args {
  nfs3_handle file;
  unsigned hyper offset;
  unsigned count; /* The length of the data. */
  nfs3_stability stability;
  nfs3_data data;
};

struct nfs3_write_ok {
  nfs3_wcc wcc;
  unsigned count;
  nfs3_stability stability;
  unsigned hyper verifier;
};

union nfs3_write_results switch (nfs3_status status) { case NFS3_OK: nfs3_write_ok ok; default: nfs3_wcc failed; };

/* CREATE, MKDIR, SYMLINK and MKNOD */

union nfs3_create_how switch (nfs3_create_mode mode) {
  case NFS3_UNCHECKED:
  case NFS3_GUARDED: nfs3_new_attributes attributes;
  case NFS3_EXCLUSIVE: unsigned hyper verifier;
};

struct nfs3_create_args {
  nfs3_place place;
  nfs3_create_how how;
};

struct nfs3_mkdir_args {
  nfs3_place place;
  nfs3_new_attributes attributes;
};

struct nfs3_symlink_args {
  nfs3_place place;
  nfs3_new_attributes attributes;
  nfs3_text target;
};

struct nfs3_new_device {
  nfs3_new_attributes attributes;
  nfs3_device device;
};

union nfs3_mknod_what switch (nfs3_type type) {
  case NF3BLK:
  case NF3CHR: nfs3_new_device special;
  case NF3SOCK:
  case NF3FIFO: nfs3_new_attributes attributes;
  default: void;
};

struct nfs3_mknod_args {
  nfs3_place place;
  nfs3_mknod_what what;
};

struct nfs3_create_ok {
  nfs3_handle *file;
  nfs3_attributes *attributes;
  nfs3_wcc directory_wcc;
};

union nfs3_create_results switch (nfs3_status status) {
  case NFS3_OK: nfs3_create_ok ok;
  default: nfs3_wcc failed; /* The directory's. */
};

/* RENAME */

struct nfs3_rename_args {
  nfs3_place from;
  nfs3_place to;
};

struct nfs3_rename_results {
  nfs3_status status;
  nfs3_wcc from_wcc;
  nfs3_wcc to_wcc;
};

/* LINK */

struct nfs3_link_args {
  nfs3_handle file;
  nfs3_place place;
};

struct nfs3_link_results {
  nfs3_status status;
  nfs3_attributes *attributes;
  nfs3_wcc directory_wcc;
};

/* READDIR */

struct nfs3_readdir_args {
  nfs3_handle directory;
  unsigned hyper cookie;
  unsigned hyper verifier;
  unsigned max_bytes;
};

struct nfs3_entry {
  unsigned hyper file_id;
  nfs3_text name;
  unsigned hyper cookie;
  nfs3_entry *next;
};

struct nfs3_readdir_ok {
  nfs3_attributes *attributes;
  unsigned hyper verifier;
  nfs3_entry *entries;
  bool eof;
};

union nfs3_readdir_results switch (nfs3_status status) {
  case NFS3_OK: nfs3_readdir_ok ok;
  default: nfs3_attributes *failed;
};

/* READDIRPLUS */

struct nfs3_readdirplus_args {
  nfs3_handle directory;
  unsigned hyper cookie;
  unsigned hyper verifier;
  unsigned max_name_bytes; /* We send `max_bytes` here too, and ignore what we get. */
  unsigned max_bytes;
};

struct nfs3_entry_plus {
  unsigned hyper file_id;
  nfs3_text name;
  unsigned hyper cookie;
  nfs3_attributes *attributes;
  nfs3_handle *file;
  nfs3_entry_plus *next;
};

struct nfs3_readdirplus_ok {
  nfs3_attributes *attributes;
  unsigned hyper verifier;
  nfs3_entry_plus *entries;
  bool eof;
};

union nfs3_readdirplus_results switch (nfs3_status status) {
  case NFS3_OK: nfs3_readdirplus_ok ok;
  default: nfs3_attributes *failed;
};

/* FSSTAT */

struct nfs3_fsstat_ok {
  nfs3_attributes *attributes;
  unsigned hyper total_bytes;
  unsigned hyper free_bytes;
  unsigned hyper available_bytes;
  unsigned hyper total_files;
  unsigned hyper free_files;
  unsigned hyper available_files;
  unsigned steady_seconds;
};

union nfs3_fsstat_results switch (nfs3_status status) {
  case NFS3_OK: nfs3_fsstat_ok ok;
  default: nfs3_attributes *failed;
};

/* FSINFO */

struct nfs3_fsinfo_ok {
  nfs3_attributes *attributes;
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

union nfs3_fsinfo_results switch (nfs3_status status) {
  case NFS3_OK: nfs3_fsinfo_ok ok;
  default: nfs3_attributes *failed;
};

/* PATHCONF */

struct nfs3_pathconf_ok {
  nfs3_attributes *attributes;
  unsigned max_links;
  unsigned max_name;
  bool refuses_long_names;
  bool chown_restricted;
  bool case_insensitive;
  bool case_preserving;
};

union nfs3_pathconf_results switch (nfs3_status status) {
  case NFS3_OK: nfs3_pathconf_ok ok;
  default: nfs3_attributes *failed;
};

/* COMMIT */

struct nfs3_commit_ok {
  nfs3_wcc wcc;
  unsigned hyper verifier;
};

union nfs3_commit_results switch (nfs3_status status) { case NFS3_OK: nfs3_commit_ok ok; default: nfs3_wcc failed; };

program NFS3_PROGRAM {
  version NFS3_VERSION {
    void                     NFS3_NULL(void) = 0;
    nfs3_getattr_results     NFS3_GETATTR(nfs3_handle) = 1;
    nfs3_wcc_results         NFS3_SETATTR(nfs3_setattr_args) = 2;
    nfs3_lookup_results      NFS3_LOOKUP(nfs3_place) = 3;
    nfs3_access_results      NFS3_ACCESS(nfs3_access_args) = 4;
    nfs3_readlink_results    NFS3_READLINK(nfs3_handle) = 5;
    nfs3_read_results        NFS3_READ(nfs3_range) = 6;
    nfs3_write_results       NFS3_WRITE(nfs3_write_args) = 7;
    nfs3_create_results      NFS3_CREATE(nfs3_create_args) = 8;
    nfs3_create_results      NFS3_MKDIR(nfs3_mkdir_args) = 9;
    nfs3_create_results      NFS3_SYMLINK(nfs3_symlink_args) = 10;
    nfs3_create_results      NFS3_MKNOD(nfs3_mknod_args) = 11;
    nfs3_wcc_results         NFS3_REMOVE(nfs3_place) = 12;
    nfs3_wcc_results         NFS3_RMDIR(nfs3_place) = 13;
    nfs3_rename_results      NFS3_RENAME(nfs3_rename_args) = 14;
    nfs3_link_results        NFS3_LINK(nfs3_link_args) = 15;
    nfs3_readdir_results     NFS3_READDIR(nfs3_readdir_args) = 16;
    nfs3_readdirplus_results NFS3_READDIRPLUS(nfs3_readdirplus_args) = 17;
    nfs3_fsstat_results      NFS3_FSSTAT(nfs3_handle) = 18;
    nfs3_fsinfo_results      NFS3_FSINFO(nfs3_handle) = 19;
    nfs3_pathconf_results    NFS3_PATHCONF(nfs3_handle) = 20;
    nfs3_commit_results      NFS3_COMMIT(nfs3_range) = 21;
  } = 3;
} = 100003;
