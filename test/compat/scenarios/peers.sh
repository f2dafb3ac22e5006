# shellcheck shell=bash
# A client of one release takes blocks from a client of the other.
# shellcheck source=test/compat/steps.sh
source "$(dirname "$0")/../steps.sh"

# share SERVER'S-RELEASE HOLDER'S-RELEASE
share() {
  plant
  start_server "$1"
  mount_client "$2" holder peers.listen=127.0.0.1:0
  mount_client "$(other_than "$2")" taker peers.listen=127.0.0.1:0
  cmp expected/large holder/large
  cmp expected/large taker/large
  expect taker '.bytes_from_peers >= 3 * 1048576 and .link.bytes_received < 1048576 and .peers.rejected_blocks == 0'
  expect holder '.peers.bytes_served >= 3 * 1048576'
  unmount_client taker
  unmount_client holder
  stop_server
}

for server_release in ours released; do
  for holder_release in ours released; do
    try "peers, holder: $holder_release, server: $server_release" share "$server_release" "$holder_release"
  done
done
