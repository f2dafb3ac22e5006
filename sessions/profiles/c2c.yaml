# Many clients at one site, far from the server, that read the same data.
# Each byte crosses the WAN once, and the clients fetch it from each other.
consistency: close-to-open

peers:
  listen: 0.0.0.0:0  # Any free port, so that clients can share a host. Behind a firewall, name one.
