/*
 * The link between the proxies. docs/link.md says what the calls mean, and how the link may grow. A released type never
 * changes, unless it is the body of an extension.
 *
 * This is XDR (RFC 4506) with one addition. A fixed-length array whose length is named ONE_... is a row: as with any
 * fixed-length array no count is sent, but the length varies from message to message, as its name says.
 *
 * A list is a chain of `next` pointers. A comment gives its bound, which XDR cannot. Times and durations are in
 * nanoseconds. A version names one state of a file's content, and zero is none. A timestamp is the server's logical
 * clock.
 */

#ifdef RPC_HDR
%#include "nfs3.h"
%/* C needs a number for the length of a row. */
%enum { LINK_ROW = 16, ONE_FOR_EACH_BEFORE = LINK_ROW, ONE_FOR_EACH_SET_OF_ATTRIBUTES = LINK_ROW,
%       ONE_FOR_EACH_COUNTED = LINK_ROW, ONE_FOR_EACH_ASKED = LINK_ROW, ONE_UNLESS_THE_MESSAGE_ENDS = LINK_ROW };
#endif

typedef hyper link_time;
typedef opaque link_address<1024>; /* "host:port", or "[IPv6 address]:port". */

enum link_grant { LINK_GRANT_NONE = 0, LINK_GRANT_READ = 1, LINK_GRANT_WRITE = 2, LINK_GRANT_ALL = 3 };

struct link_handles   { nfs3_handle value;    link_handles *next; };
struct link_hypers    { unsigned hyper value; link_hypers *next; };
struct link_words     { unsigned value;       link_words *next; };
struct link_addresses { link_address value;   link_addresses *next; };

struct link_request {
  unsigned hyper high;
  unsigned hyper low;
};

struct link_file_state {
  unsigned hyper size;
  link_time mtime;
  link_time ctime;
  unsigned hyper content_version;
};

struct link_extent {
  unsigned hyper offset;
  nfs3_data data;
  link_extent *next;
};

/* Extensions */

/* A number is never used again for anything else. Each comment gives the type of the body. */
enum link_extension_kind {
  LINK_GREETING = 1,    /* link_greeting, after HELLO and its reply. */
  LINK_MASKED_BITS = 2, /* unsigned, after a call that creates: the bits that the umask took from the mode. */
  LINK_DEFAULT_ACL = 3  /* unsigned, after its reply: the permission bits that the folder's default ACL allows. */
};

struct link_greeting {
  unsigned hyper features;
  unsigned hyper start; /* New at each start of the client. Zero from the server. */
};

/* A reader passes over the kinds that it does not know, and over what follows the members that it knows in a body. */
struct link_extension {
  link_extension_kind kind;
  unsigned item; /* Which element of the message it is about, counted from zero. */
  opaque body<>;
  link_extension *next;
};
typedef link_extension *link_extensions;

/* Any whole call or reply may end with this. It is declared only where a kind of extension is in use. */
struct link_trailer {
  link_extensions extensions[ONE_UNLESS_THE_MESSAGE_ENDS];
};

/* What every operation carries. An operation is a call that is made for a user, with that user's AUTH_SYS credential. */

struct link_caller {
  link_request request;
  bool background;
};

/* A file that lost or changed a name, though the results do not mention it. */
struct link_side_effect {
  nfs3_handle file;
  nfs3_attributes *attributes;
  bool gone;
  link_side_effect *next;
};
typedef link_side_effect *link_side_effects; /* At most 2, but for NAMES, which has one for each stamp. */

struct link_note {
  unsigned hyper content_version;
  unsigned hyper timestamp; /* Zero: do not cache these attributes. */
  bool has_access;
  unsigned access; /* The caller's, as the bits of ACCESS. */
  link_grant grant;
};

/*
 * What the server knows about the files in the results and side effects that come before it.
 * `versions` has one for each nfs3_wcc whose `before` is present, in their order.
 * `notes` has one for each nfs3_attributes that is present, in this order:
 *   1. The `after` of each nfs3_wcc.
 *   2. The directory's, in the results of LOOKUP, READDIR and READDIRPLUS.
 *   3. The others in the results. Those of a new file or of an entry get a note only if its handle is present.
 *   4. Those of the side effects.
 */
struct link_notes {
  unsigned hyper versions[ONE_FOR_EACH_BEFORE];
  link_note notes[ONE_FOR_EACH_SET_OF_ATTRIBUTES];
};

struct link_additions {
  link_side_effects side_effects;
  link_notes notes;
};

/* The replies of NFSv3's procedures */

struct link_getattr_reply     { nfs3_getattr_results results;     link_additions additions; };
struct link_wcc_reply         { nfs3_wcc_results results;         link_additions additions; };
struct link_lookup_reply      { nfs3_lookup_results results;      link_additions additions; };
struct link_access_reply      { nfs3_access_results results;      link_additions additions; };
struct link_readlink_reply    { nfs3_readlink_results results;    link_additions additions; };
struct link_read_reply        { nfs3_read_results results;        link_additions additions; };
struct link_write_reply       { nfs3_write_results results;       link_additions additions; };
struct link_rename_reply      { nfs3_rename_results results;      link_additions additions; };
struct link_link_reply        { nfs3_link_results results;        link_additions additions; };
struct link_readdir_reply     { nfs3_readdir_results results;     link_additions additions; };
struct link_readdirplus_reply { nfs3_readdirplus_results results; link_additions additions; };
struct link_fsstat_reply      { nfs3_fsstat_results results;      link_additions additions; };
struct link_fsinfo_reply      { nfs3_fsinfo_results results;      link_additions additions; };
struct link_pathconf_reply    { nfs3_pathconf_results results;    link_additions additions; };
struct link_commit_reply      { nfs3_commit_results results;      link_additions additions; };

struct link_create_reply {
  nfs3_create_results results;
  link_side_effects side_effects;
  bool existed;
  link_notes notes;
  link_trailer trailer;
};

/* HELLO */

enum link_model { LINK_CLOSE_TO_OPEN = 1, LINK_POLLING = 2, LINK_DELEGATION = 3, LINK_WHOLE_FILE = 4 };
enum link_identity_rule { LINK_IDENTITY_PASS = 0, LINK_IDENTITY_SQUASH_ROOT = 1, LINK_IDENTITY_FIXED = 2 };

struct link_hello_args {
  unsigned hyper client; /* Zero asks for the terms without joining. */
  bool writes_back;
  link_address peer_address; /* Empty if the client serves no peers. */
};

struct link_hello_results {
  nfs3_handle root;
  link_model model;
  hyper poll_interval;
  hyper poll_max_interval;
  unsigned poll_buffer;
  hyper lease;
  hyper expiry; /* The largest hyper means never. */
  hyper renew;
  link_identity_rule identity_rule;
  unsigned identity_uid;
  unsigned identity_gid;
  bool read_only;
};

struct link_hello_reply { link_hello_results results; link_trailer trailer; };

/* GETINV, RECLAIM and RECALL */

struct link_getinv_args {
  unsigned hyper applied; /* The timestamp of the last reply that the client has acted on. */
  link_handles *renewals; /* At most 1,024. */
};

struct link_getinv_reply {
  unsigned hyper timestamp;
  bool force_invalidate;
  bool poll_again;
  link_handles *files; /* At most 1,024. */
};

/* At most 8,192 each. */
struct link_reclaim_args {
  link_handles *dirty_files;
  link_handles *held_files; /* Those that delayed names touch. */
};

/* At most 1,024 each. */
struct link_recall_args {
  link_handles *changed;
  link_handles *removed;
};

/* FLUSH */

struct link_range {
  unsigned hyper first;
  unsigned hyper past; /* Not less than `first`. */
};
struct link_ranges { link_range value; link_ranges *next; };

struct link_flush_args {
  nfs3_handle file;
  link_range *wanted; /* Without it, only the attributes are wanted. */
};

struct link_flush_reply {
  nfs3_status status;
  link_file_state *attributes; /* Without them the file is clean, and its delegation is returned. */
  link_ranges *unflushed;      /* At most 1,024. */
};

/* REPLAY */

struct link_resize {
  unsigned hyper cut; /* Everything from here on is gone. */
  unsigned hyper size;
};

struct link_replay_args {
  nfs3_handle file;
  link_file_state *base;
  link_resize *resize;
  link_extent *extents; /* At most 1,024. */
  link_file_state *finish;
  bool commit;
};

struct link_replay_results {
  nfs3_status status; /* NFS3ERR_NOT_SYNC: another writer came first. */
  nfs3_wcc wcc;
  unsigned hyper verifier;
};

struct link_replay_reply { link_replay_results results; link_additions additions; };

/* TREE */

/* Where a listing starts. */
struct link_cursor {
  nfs3_handle directory;
  unsigned hyper cookie;
};
struct link_cursors { link_cursor value; link_cursors *next; };

struct link_tree_args {
  link_cursors *directories; /* At most 1,024. */
  unsigned max_bytes;        /* At most 1 MiB. */
  bool descends;
};

struct link_tree_page {
  link_cursor from;
  link_readdirplus_reply listing;
};

struct link_tree_reply {
  unsigned hyper count;
  link_tree_page pages[ONE_FOR_EACH_COUNTED];
};

/* FETCH */

struct link_reads { nfs3_range value; link_reads *next; };

struct link_fetch_args {
  link_reads *reads; /* At most 1,024, for 1 MiB in all. */
};

struct link_fetch_reply {
  link_read_reply reads[ONE_FOR_EACH_ASKED];
};

/* NAMES */

enum link_change_kind {
  LINK_CHANGE_TOUCH = 0,  LINK_CHANGE_CREATE = 1, LINK_CHANGE_REMOVE = 2,
  LINK_CHANGE_RENAME = 3, LINK_CHANGE_LINK = 4,   LINK_CHANGE_SETATTR = 5
};

struct link_credential {
  unsigned uid;
  unsigned gid;
  unsigned groups<16>;
};

/* A file that loses a name. */
struct link_victim {
  nfs3_handle file;
  bool goes; /* It has no other name. */
  link_file_state state;
};

/* What a change of attributes replaces. */
struct link_prior {
  unsigned mode;
  unsigned uid;
  unsigned gid;
  link_file_state state;
};

struct link_change {
  link_change_kind kind;
  link_request request;
  link_credential credential;
  nfs3_handle file; /* For a create, the client makes it up: the byte 3, and 16 random bytes. */
  nfs3_place from;  /* The name that the file loses. Empty for none. */
  nfs3_place to;    /* The name that it gains. Likewise. */
  link_victim *victim;
  nfs3_type type;
  nfs3_new_attributes attributes;
  nfs3_text target;
  link_prior *prior;
  link_change *next;
};

/* The times that a file is to keep. */
struct link_stamp {
  nfs3_handle file;
  link_credential credential;
  link_time *mtime;
  link_time ctime;
  link_stamp *next;
};

struct link_names_args {
  link_change *changes; /* At most 512. */
  link_stamp *stamps;   /* At most 2,048. */
};

struct link_outcome {
  nfs3_status status; /* NFS3ERR_NOT_SYNC: another writer came first. NFS3ERR_JUKEBOX: not made yet. */
  link_outcome *next;
};

struct link_names_results {
  nfs3_status status;
  link_outcome *outcomes; /* One for each change. */
};

struct link_names_reply { link_names_results results; link_additions additions; };

/* DELEGATE */

struct link_delegate_args {
  link_handles *files; /* At most 4,096. */
};

struct link_grants { link_grant grant; link_grants *next; };

struct link_delegate_results {
  nfs3_status status;
  link_grants *grants; /* One for each file. */
};

struct link_delegate_reply { link_delegate_results results; link_additions additions; };

/* TAKE, RETURN and YIELD, with feature 0 */

struct link_take_args {
  link_handles *files; /* At most 4,096. */
  unsigned needed;     /* So many of the first are waited for. At most `recalling`. */
  unsigned recalling;  /* So many of the first are taken from other readers. At most all. */
  link_grant wanted;   /* LINK_GRANT_WRITE or LINK_GRANT_ALL. */
};

struct link_return_args {
  link_handles *files; /* At most 4,096. */
  bool is_for_all;
};

struct link_return_reply { nfs3_status results; link_additions additions; };

struct link_yield_args {
  link_handles *files; /* At most 1,024. */
};

/* CHANGES, with feature 1 */

struct link_changes_args {
  nfs3_handle directory;
  unsigned hyper from_version;
  unsigned hyper to_version;
};

struct link_edit {
  nfs3_text name;
  nfs3_handle *file; /* Without it, the name is gone. */
  unsigned hyper file_id;
  link_edit *next;
};

struct link_changes_results {
  nfs3_status status; /* NFS3ERR_BAD_COOKIE: the server does not know the way between those versions. */
  link_edit *edits;   /* At most 4,096. */
};

struct link_changes_reply { link_changes_results results; link_additions additions; };

/* STAGE and STORE. Each carries at most 16 blocks, which start at multiples of 64 KiB and are at most that long. */

struct link_stage_args {
  unsigned hyper staging;
  link_extent *blocks;
};

struct link_stage_reply { nfs3_status results; link_additions additions; };

struct link_store_args {
  nfs3_handle file;
  unsigned hyper staging;
  unsigned hyper staged_blocks; /* Zero unless `blocks` is empty. */
  unsigned hyper size;
  link_time mtime;
  link_time unused;            /* Zero. */
  unsigned hyper base_version; /* Has the blocks that are not sent. Without one they are zeros. */
  link_file_state *guard;
  link_extent *blocks;
};

struct link_store_results {
  /* NFS3ERR_NOT_SYNC: the base is gone. NFS3ERR_BAD_COOKIE: the staging is. NFS3ERR_EXIST: the guard has failed. */
  nfs3_status status;
  nfs3_wcc wcc;
};

struct link_store_reply { link_store_results results; link_additions additions; };

/* DIGEST and SNAPSHOT */

struct link_digest_args {
  nfs3_handle file;
  link_hypers *offsets; /* At most 256. */
};

struct link_snapshot_args {
  nfs3_handle file;
  unsigned hyper staging;
  unsigned hyper offset;
  unsigned count; /* At most 256 KiB. */
};

struct link_data_results {
  nfs3_status status;
  nfs3_attributes *attributes;
  /* From DIGEST, for each block: the HMAC-SHA-256, under the key "block", of its 64 KiB without their final zeros. */
  nfs3_data data;
};

struct link_data_reply { link_data_results results; link_additions additions; };

/* SEEK */

enum link_want { LINK_WANT_NEAREST = 0, LINK_WANT_FIRST_HAND = 1, LINK_WANT_DATA = 2 };

struct link_run {
  nfs3_handle file;
  unsigned hyper content_version;
  unsigned hyper offset; /* A multiple of 64 KiB. */
  unsigned count;        /* From 1 to 1 MiB. */
  link_want want;
  link_hypers *older; /* For each of the first blocks, the XXH3 of what the caller has from an older version, or 0. */
  link_run *next;
};

struct link_seek_args {
  link_run *runs; /* At most 1,024, for 8 MiB in all. */
  unsigned room;
  link_addresses *avoided; /* At most 32. */
};

struct link_block_source {
  unsigned hyper digest[4]; /* The 32 bytes of its HMAC-SHA-256, under the key "tailorfs block". */
  link_words *holders;      /* At most 4 places in `peers`, counted from zero. */
};

struct link_block {
  opaque data<65536>;
  link_block_source *source;
  link_block *next;
};
typedef link_block *link_blocks; /* At most 16. */

typedef link_addresses *link_peers;

struct link_run_reply {
  link_getattr_reply file;
  link_blocks blocks;
};

struct link_seek_reply {
  link_peers peers;
  link_run_reply runs[ONE_FOR_EACH_ASKED];
};

/* WAITS */

/* A reader takes a cause that it does not know for LINK_WAIT_SERVER. */
enum link_wait_cause { LINK_WAIT_SERVER = 0, LINK_WAIT_ORIGIN = 1, LINK_WAIT_GRACE = 2, LINK_WAIT_CLIENT = 3 };

struct link_wait {
  unsigned xid; /* Of a call of the client's on this connection. */
  link_wait_cause cause;
  unsigned hyper client; /* The one that it waits for, or zero. */
  link_address *address;
  bool away;
  link_wait *next;
};

struct link_waits_args {
  link_wait *calls; /* At most 256. */
};

/* LOCK and VERDICTS */

enum link_lock_family { LINK_FAMILY_FCNTL = 0, LINK_FAMILY_FLOCK = 1 };
enum link_lock_mode { LINK_MODE_NONE = 0, LINK_MODE_SHARED = 1, LINK_MODE_EXCLUSIVE = 2 };
enum link_lock_sharing { LINK_SHARING_USUAL = 0, LINK_SHARING_ONE_WRITER = 1, LINK_SHARING_ONE_CLIENT = 2 };
enum link_lock_ask { LINK_ASK_TEST = 0, LINK_ASK_ATTEMPT = 1, LINK_ASK_WAIT = 2 };
enum link_lock_outcome {
  LINK_UNDECIDED = 0,
  LINK_WAITING = 1,
  LINK_GRANTED = 2,
  LINK_REFUSED = 3,
  LINK_DEADLOCK = 4
};
enum link_lock_right { LINK_RIGHT_UNCHANGED = 0, LINK_RIGHT_GIVEN = 1, LINK_RIGHT_RECALLED = 2 };

struct link_lock {
  unsigned hyper owner; /* Within its client. */
  unsigned pid;
  link_lock_family family;
  link_lock_mode mode;
  unsigned hyper begin;
  unsigned hyper end; /* The first byte after it. */
};

struct link_locks {
  link_lock value;
  link_locks *next;
};

struct link_lock_request {
  unsigned hyper id;
  link_lock lock;
  link_lock_ask ask;
  link_lock_request *next;
};

struct link_lock_report {
  nfs3_handle file;
  opaque path<96>;
  link_lock_sharing sharing;
  unsigned hyper right;
  bool leaving;
  link_locks *held;          /* At most 16,384. */
  link_lock_request *wanted; /* At most 1,024. */
  link_lock_report *next;
};

struct link_lock_args {
  unsigned hyper tenure;
  bool complete;
  link_lock_report *files; /* At most 4,096. */
};

struct link_lock_reply {
  unsigned hyper tenure;
  link_handles *taken; /* At most 4,096. */
};

struct link_obstacle {
  unsigned hyper client;
  link_lock lock;
};

struct link_lock_news {
  nfs3_handle file;
  unsigned hyper request;
  link_lock_outcome outcome;
  link_obstacle *obstacle;
  link_lock_right right;
  link_lock_news *next;
};

struct link_verdicts_args {
  link_lock_news *news; /* At most 1,024. */
};

/* The server makes the calls from 64 up, and the client the others. Several arguments are sent one after another. */
program LINK_PROGRAM {
  version LINK_VERSION {
    void                   LINK_NULL(void) = 0;
    link_getattr_reply     LINK_GETATTR(link_caller, nfs3_handle) = 1;
    link_wcc_reply         LINK_SETATTR(link_caller, nfs3_setattr_args) = 2;
    link_lookup_reply      LINK_LOOKUP(link_caller, nfs3_place) = 3;
    link_access_reply      LINK_ACCESS(link_caller, nfs3_access_args) = 4;
    link_readlink_reply    LINK_READLINK(link_caller, nfs3_handle) = 5;
    link_read_reply        LINK_READ(link_caller, nfs3_range) = 6;
    link_write_reply       LINK_WRITE(link_caller, nfs3_write_args) = 7;
    link_create_reply      LINK_CREATE(link_caller, nfs3_create_args, link_trailer) = 8;
    link_create_reply      LINK_MKDIR(link_caller, nfs3_mkdir_args, link_trailer) = 9;
    link_create_reply      LINK_SYMLINK(link_caller, nfs3_symlink_args, link_trailer) = 10;
    link_create_reply      LINK_MKNOD(link_caller, nfs3_mknod_args, link_trailer) = 11;
    link_wcc_reply         LINK_REMOVE(link_caller, nfs3_place) = 12;
    link_wcc_reply         LINK_RMDIR(link_caller, nfs3_place) = 13;
    link_rename_reply      LINK_RENAME(link_caller, nfs3_rename_args) = 14;
    link_link_reply        LINK_LINK(link_caller, nfs3_link_args) = 15;
    link_readdir_reply     LINK_READDIR(link_caller, nfs3_readdir_args) = 16;
    link_readdirplus_reply LINK_READDIRPLUS(link_caller, nfs3_readdirplus_args) = 17;
    link_fsstat_reply      LINK_FSSTAT(link_caller, nfs3_handle) = 18;
    link_fsinfo_reply      LINK_FSINFO(link_caller, nfs3_handle) = 19;
    link_pathconf_reply    LINK_PATHCONF(link_caller, nfs3_handle) = 20;
    link_commit_reply      LINK_COMMIT(link_caller, nfs3_range) = 21;

    link_hello_reply       LINK_HELLO(link_hello_args, link_trailer) = 32;
    link_getinv_reply      LINK_GETINV(link_getinv_args) = 33;
    void                   LINK_RECLAIM(link_reclaim_args) = 34;
    void                   LINK_GOODBYE(void) = 35;
    link_replay_reply      LINK_REPLAY(link_caller, link_replay_args) = 36;
    link_tree_reply        LINK_TREE(link_caller, link_tree_args) = 37;
    link_fetch_reply       LINK_FETCH(link_caller, link_fetch_args) = 38;
    link_changes_reply     LINK_CHANGES(link_caller, link_changes_args) = 39;
    link_names_reply       LINK_NAMES(link_caller, link_names_args) = 40;
    link_delegate_reply    LINK_DELEGATE(link_caller, link_delegate_args) = 41;
    link_delegate_reply    LINK_TAKE(link_caller, link_take_args) = 42;
    link_return_reply      LINK_RETURN(link_caller, link_return_args) = 43;
    link_lock_reply        LINK_LOCK(link_lock_args) = 44;
    link_stage_reply       LINK_STAGE(link_caller, link_stage_args) = 48;
    link_store_reply       LINK_STORE(link_caller, link_store_args) = 49;
    link_data_reply        LINK_DIGEST(link_caller, link_digest_args) = 50;
    link_data_reply        LINK_SNAPSHOT(link_caller, link_snapshot_args) = 51;
    link_seek_reply        LINK_SEEK(link_caller, link_seek_args) = 56;

    void                   LINK_RECALL(link_recall_args) = 64;
    link_flush_reply       LINK_FLUSH(link_flush_args) = 65;
    void                   LINK_YIELD(link_yield_args) = 66;
    void                   LINK_VERDICTS(link_verdicts_args) = 67;
    void                   LINK_WAITS(link_waits_args) = 68;
  } = 1;
} = 0x20746673;
