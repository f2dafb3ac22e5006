# People and jobs that share a tree. Programs run as on a local disk, and what they sync is at the origin.
# Others see each change at once. If a client's machine is lost, only its last seconds of unsynced work are.
consistency: delegation

client:
  write_back: until-sync
  flush_after: 5s
  via: fuse  # An NFS mount cannot tell a close from a sync, so each close would wait for the origin.

delegation:
  expiry: 12h  # The tree stays warm through a day's pauses.
