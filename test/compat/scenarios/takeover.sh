# shellcheck shell=bash
# The released proxies are killed with work under way, and ours take over their folders.
# shellcheck source=test/compat/steps.sh
source "$(dirname "$0")/../steps.sh"

# The cache's index reaches the disk 0.2 s after a change.
warm_up() {
  cmp expected/large mount/large
  sleep 1
}

# kill_client PID
kill_client() {
  kill -KILL "$1" 2>/dev/null || true
  eventually has_ended "$1"
  umount --lazy mount
}

# expect_nothing_lost EARLIER-ID
expect_nothing_lost() {
  cmp expected/large mount/large
  expect mount ".id == $1 and .bytes_from_server < 1048576 and .bytes_from_cache >= 3 * 1048576"
  flush mount
  expect_tree expected origin
  expect_tree expected mount
  unmount_client mount
  stop_server
}

# delayed_work MODEL WRITE-BACK [CLIENT'S-FAULT [SERVER'S-FAULT]]: a fault kills that proxy in the middle of a flush.
delayed_work() {
  local settings=("consistency=$1" "client.write_back=$2") id client
  plant
  TAILORFS_FAULT=${4:-} start_server released "${settings[@]}"
  TAILORFS_FAULT=${3:-} mount_client released mount "${settings[@]}"
  id=$(field mount .id) client=$(field mount .pid)
  warm_up
  work expected one
  work mount one
  if [[ -z ${3:-}${4:-} ]]; then
    expect mount '.dirty_bytes > 0'
    [[ $2 != all ]] || expect mount '.dirty_names > 0'
  else
    flush mount || true &
    if [[ -n $3 ]]; then eventually has_ended "$client"; else eventually has_ended "$server"; fi
  fi
  kill_client "$client"
  has_ended "$server" || kill_server KILL

  start_server ours "${settings[@]}"
  mount_client ours mount "${settings[@]}"
  expect_nothing_lost "$id"
}

# The released client lives on, with an open file and delayed work, while its server is replaced.
server_alone() {
  local id
  plant
  start_server released
  mount_client released mount client.write_back=all
  id=$(field mount .id)
  warm_up
  exec 3>>mount/work/two-appended
  work expected one
  work mount one
  kill_server KILL
  start_server ours 3>&-
  echo later | tee -a expected/work/two-appended >&3
  exec 3>&-
  flush mount
  expect_tree expected origin
  expect_tree expected mount
  expect mount ".id == $id and .bytes_from_server < 6 * 1048576"
  unmount_client mount
  stop_server
}

conflict() {
  plant
  start_server released
  mount_client released mount client.write_back=data
  echo loser >>mount/work/one-appended
  echo winner >origin/work/one-appended
  ! flush mount || fail "the flush met no conflict"
  kill_client "$(field mount .pid)"
  kill_server KILL

  start_server ours
  mount_client ours mount client.write_back=data
  run ours conflicts mount --move "$(run ours conflicts mount --json | jq -r '.[0].name')" --to kept >>commands.log
  [[ $(tail -c 6 kept) == loser && $(<mount/work/one-appended) == winner ]]
  unmount_client mount
  stop_server
}

# whole_copy [SERVER'S-FAULT]: a copy that is synced and still open, or whose store is half done.
whole_copy() {
  local id client
  plant
  TAILORFS_FAULT=${1:-} start_server released consistency=whole-file
  mount_client released mount
  id=$(field mount .id) client=$(field mount .pid)
  warm_up
  seq 500000 -1 1 >expected/work/one-patched
  # Any close stores the copy, so one process writes, syncs and waits.
  perl -MIO::Handle -e 'open(F, ">", shift) && print(F <STDIN>) && F->flush && F->sync && mkdir("synced") or die; sleep' \
    mount/work/one-patched <expected/work/one-patched &
  eventually test -e synced
  if [[ -n ${1:-} ]]; then
    kill $!
    eventually has_ended "$server"
  fi
  kill_client "$client"
  has_ended "$server" || kill_server KILL
  ! same_tree expected origin || fail "the store was done already"

  start_server ours consistency=whole-file
  mount_client ours mount
  expect_nothing_lost "$id"
}

try "takeover of delayed data and names" delayed_work delegation all
try "takeover of delayed data" delayed_work delegation data
try "takeover of delayed data under polling" delayed_work polling data
for fault in after-replay after-names; do
  try "takeover from a client that died at $fault" delayed_work delegation all "$fault"
done
for fault in replay-wrote names-applied; do
  try "takeover from a server that died at $fault" delayed_work delegation all "" "$fault"
done
try "takeover of the server alone, under a released client" server_alone
try "takeover of a conflict" conflict
try "takeover of a synced whole copy" whole_copy
try "takeover of a store that is half done" whole_copy store-wrote:2
