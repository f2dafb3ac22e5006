# shellcheck shell=bash
# With a released server, locks stay local. One that is held across its upgrade then excludes the other client.
# shellcheck source=test/compat/steps.sh
source "$(dirname "$0")/../steps.sh"

is_locked() { ! flock --nonblock "$1" true; }

is_shared() { [[ $(field "$1" '.link.connected and .local_locks == null') == true ]]; }

locks_across_upgrade() {
  local lock
  echo content >origin/file
  start_server released
  mount_client ours one
  mount_client ours two
  expect one '.local_locks == "old_server"'
  exec {lock}<>one/file
  flock "$lock"
  is_locked one/file
  flock --nonblock two/file true
  expect one '.link.calls.LOCK == null'

  stop_server
  start_server ours {lock}>&-
  eventually is_shared one
  eventually is_shared two
  eventually is_locked two/file
  echo written >&"$lock"
  exec {lock}>&-
  [[ $(flock two/file cat two/file) == written ]]
  expect one '.conflicts == 0'
  unmount_client one
  unmount_client two
  stop_server
}

try "locks with a released server, and across its upgrade" locks_across_upgrade
