/* The parts of SEEK and BLOCK, which belong to the link's program. docs/link.md gives their order. */

/* "host:port". */
struct sharing_peer {
  opaque address<1024>;
};

/* The handle comes before it. */
struct sharing_run {
  unsigned hyper content;
  unsigned hyper offset;
  unsigned count;
  unsigned want;
};

/* Likewise. */
struct sharing_block {
  unsigned hyper content;
  unsigned hyper block;
  unsigned length;
  bool waits;
};
