# shellcheck shell=bash
# A program that was built with the released header and library runs with our library.
# shellcheck source=test/compat/steps.sh
source "$(dirname "$0")/../steps.sh"

symbols_of() { nm --dynamic --defined-only --format=just-symbols "$1/libtailorfs.so" | grep ^tailorfs_ | sort; }

# old_program SERVER'S-RELEASE WRITE-BACK
old_program() {
  diff /dev/null <(comm -23 <(symbols_of "$released") <(symbols_of "$ours")) || fail "our library lacks symbols"
  cc -Wall -I"$released" "$(dirname "$0")/../program.c" -L"$released" -ltailorfs -o program
  LD_LIBRARY_PATH=$ours ldd program >libraries
  grep -qF "=> $ours/libtailorfs.so" libraries
  start_server "$1"
  LD_LIBRARY_PATH=$ours ./program session.yaml "client.write_back=$2"
  [[ $(cd origin && find . -mindepth 1) == $'./folder\n./folder/kept' && $(<origin/folder/kept) == "Hello" ]]
  stop_server
}

for server_release in ours released; do
  for write_back in none all; do
    try "an old program with our library, server: $server_release, write_back: $write_back" \
      old_program "$server_release" "$write_back"
  done
done
