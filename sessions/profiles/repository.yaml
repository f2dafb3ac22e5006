# Software, tools or data that many clients read and one now and then updates.
# An update shows within a minute, and its writer never waits for the readers.
consistency: polling

server:
  rescan: 1m  # For updates that are made directly at the origin.

client:
  offline: read  # What is cached stays readable while the server is away.

polling:
  interval: 15s
  max_interval: 1m
