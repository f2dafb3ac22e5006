# Documents, images and other files that programs read and save whole, as in AFS.
# An open file keeps its version, others see a change when it is closed, and the last close wins.
consistency: whole-file

client:
  retry_gap: 1s
  retry_limit: 120  # After two minutes without the server, a call fails. What was closed is stored later.
