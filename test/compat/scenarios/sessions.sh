# shellcheck shell=bash
# A client of each release in one session, with a server of either, under each model.
# shellcheck source=test/compat/steps.sh
source "$(dirname "$0")/../steps.sh"

# mixed_session SERVER'S-RELEASE MODEL WRITE-BACK [OUR-CLIENT'S-WRITE-BACK]
mixed_session() {
  local model=$2 write_back=$3 release writer reader part=one
  local settings=("consistency=$model" polling.interval=300ms "client.write_back=$write_back")
  plant
  start_server "$1" "${settings[@]}"
  for release in released ours; do
    local own=()
    [[ $release == released || ${4:-} == "" ]] || own=("client.write_back=$4")
    mount_client "$release" "$release" "${settings[@]}" "${own[@]}"
    expect_tree expected "$release"
    [[ $model != delegation ]] || expect "$release" '.link.calls | .TREE > 0 and .FETCH > 0'
  done

  for writer in released ours; do
    reader=$(other_than "$writer")
    work expected "$part"
    work "$writer" "$part"
    [[ $write_back == none ]] || expect "$writer" '.dirty_bytes > 0'
    if [[ $model == delegation ]]; then
      expect_tree expected "$reader"
    else
      flush "$writer"
      eventually same_tree expected "$reader"
    fi
    flush "$writer"
    expect_tree expected origin
    part=two
  done

  for release in released ours; do
    expect "$release" '.link.connections == 1 and .conflicts == 0'
    [[ $model != delegation ]] || expect "$release" '.recalls > 0'
    [[ $model != whole-file ]] || expect "$release" '.link.calls | .STORE > 0 and .STAGE > 0'
    [[ $write_back == none ]] || expect "$release" '.link.calls.REPLAY > 0'
    [[ $write_back != all ]] || expect "$release" '.link.calls.NAMES > 0'
    unmount_client "$release"
  done
  [[ $model != delegation || $write_back == none ]] || expect server '.link.calls.FLUSH > 0'
  stop_server
}

for server_release in ours released; do
  for kind in delegation:{none,data,all} polling:{none,data} close-to-open:none whole-file:none; do
    try "both clients, server: $server_release, ${kind/:/, write_back: }" \
      mixed_session "$server_release" "${kind%:*}" "${kind#*:}"
  done
  try "both clients, server: $server_release, ours under until-sync" \
    mixed_session "$server_release" delegation all until-sync
done
