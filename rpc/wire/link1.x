/* The link between the proxies: program 0x20746673, version 1. docs/link.md gives the order of these parts in each
 * message. Times and durations are in nanoseconds. A released struct never changes, unless it ends an extension. */

struct link_caller {
  unsigned hyper request_high;
  unsigned hyper request_low;
  bool background;
};

/* One for each set of attributes in a reply. */
struct link_note {
  unsigned hyper content;
  unsigned hyper seen;
  bool has_access;
  unsigned access;
  unsigned grant;
};

struct link_hello {
  unsigned hyper client;
  bool writes_back;
  opaque peer_address<1024>;
};

/* The head of each element of the list that may follow any message. So many bytes follow it. */
struct link_extension {
  unsigned kind;
  unsigned item;
  unsigned length;
};

/* Extension 1 of HELLO, in both directions. The server's `start` is zero. */
struct link_greeting {
  unsigned hyper features;
  unsigned hyper start;
};

struct link_terms {
  unsigned model;
  hyper poll_interval;
  hyper poll_max_interval;
  unsigned poll_buffer;
  hyper lease;
  hyper expiry;
  hyper renew;
  unsigned identity_rule;
  unsigned identity_uid;
  unsigned identity_gid;
  bool read_only;
};

struct link_invalidations {
  unsigned hyper timestamp;
  bool force_invalidate;
  bool poll_again;
};

struct link_file_state {
  unsigned hyper size;
  hyper mtime;
  hyper ctime;
  unsigned hyper content;
};

struct link_resize {
  unsigned hyper cut;
  unsigned hyper size;
};

/* The data follows. */
struct link_extent {
  unsigned hyper offset;
  unsigned length;
};

struct link_range {
  unsigned hyper first;
  unsigned hyper past;
};
