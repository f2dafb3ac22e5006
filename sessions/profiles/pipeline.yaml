# Producers that write files, and consumers on other clients that pick them up.
# A consumer sees each file at once and whole, and looking for new ones costs no round trip.
consistency: delegation

client:
  write_back: data  # A producer goes on while its output crosses the link.
  flush_after: 1s   # Send it early, so that a consumer seldom has to fetch it back.

delegation:
  lease: 20s  # The longest that a stage which has died holds up the next.
