# shellcheck shell=bash
# Bash completion for tailorfs. It reads the program's own --help, and so cannot drift from it.

_tailorfs() {
  local program=${1/#\~/$HOME} current=$2 previous=$3
  local word command='' commands help words=''
  help=$("$program" --help 2>/dev/null) || return
  commands=$(sed -n '/^Commands:/,/^$/s/^  \([a-z][^ ]*\).*/\1/p' <<<"$help")
  for word in "${COMP_WORDS[@]:1:COMP_CWORD-1}"; do
    [[ $word != -- ]] || return 0 # The rest is another program's.
    [[ -n $command ]] || command=$(grep -Fx -e "$word" <<<"$commands")
  done
  [[ -z $command ]] || help=$("$program" "$command" --help 2>/dev/null)

  if [[ $current == -* ]]; then
    words=$(sed -n '/^Options:/,/^$/s/^  \(-.,\)\?\(--[a-z-]*\).*/\2/p' <<<"$help")
  elif [[ $previous =~ ^--[a-z-]+$ && $help =~ $'\n  '$previous\ ([a-z0-9-]+\|[a-z0-9|-]+) ]]; then
    words=${BASH_REMATCH[1]//|/ }
  elif [[ -z $command ]]; then
    words=$commands
  fi
  # With no word to offer, bash completes file names.
  mapfile -t COMPREPLY < <(compgen -W "$words" -- "$current")
}

complete -o default -F _tailorfs tailorfs
