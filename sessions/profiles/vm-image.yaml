# Large files that one client at a time reads and writes here and there: disk images, databases.
# Only the blocks that are touched cross the link, and the guest's syncs wait for the local disk alone.
consistency: delegation

client:
  prefetch: none    # The images beside this one are of no use.
  write_back: data  # cache_dir holds the only copy until `tailorfs flush` or `umount`.
  flush_after: 5m   # A block that is written again and again is sent once.

delegation:
  lease: 5m  # The guest runs on through an outage of nearly this long.
  expiry: never
