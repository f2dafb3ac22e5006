# Editing and compiling in a tree that one client at a time works on.
# Writes wait for the local disk alone, and short-lived files need never cross the link.
consistency: delegation

client:
  write_back: all  # cache_dir holds the only copy until `tailorfs flush` or `umount`.
  flush_after: 2m

delegation:
  expiry: 12h  # The tree stays warm through a day's pauses.
