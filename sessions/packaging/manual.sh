#!/usr/bin/env bash
# Writes the compressed man pages. They are made from --help and from the table of settings, and so cannot drift.
#   manual.sh PROGRAM CONFIGURATION_MD FOLDER
set -euo pipefail

program=$1
configuration=$2
folder=$3
version=$("$program" --version)

escape() { sed -e 's/\\/\\e/g' -e 's/-/\\-/g' -e "s/^[.']/\\\\\\&&/"; }

# From the help on standard input: the usage in bold, each option as a tagged paragraph, and examples as they stand.
help_as_roff() {
  escape | awk '
    function verbatim(on) { if (on != is_verbatim) print (on ? ".RS\n.nf" : ".fi\n.RE"); is_verbatim = on }
    /^$/ { verbatim(0); list = ""; gap = 1; next }
    /^Usage: / { print ".PP\n\\fB" substr($0, 8) "\\fR"; gap = 1; next }
    /^(Positionals|Options|Commands):$/ { list = $0; next }
    list != "" && /^   / { sub(/^ +/, ""); print "\\&" $0; next }
    list != "" && /^  \\-h,/ { next }
    list != "" {
      split(substr($0, 3), column, /  +/)
      sub(/ TEXT| REQUIRED| (Needs|Excludes):.*/, "", column[1])
      sub(/ REQUIRED/, "", column[1])
      print ".TP\n\\fB" column[1] "\\fR"
      if (column[2] != "") print "\\&" column[2]
      next
    }
    /^  / { verbatim(1); print substr($0, 3); next }
    { verbatim(0); print (gap ? ".PP\n" : NR > 1 ? ".br\n" : "") $0; gap = 0 }
    END { verbatim(0) }'
}

commands_page() {
  local command
  printf '.TH TAILORFS 1 "" "%s"\n.SH NAME\n' "$version"
  printf '%s\n' 'tailorfs \- make a file server across a WAN feel like a local disk' '.SH DESCRIPTION'
  "$program" --help | help_as_roff
  echo '.SH COMMANDS'
  for command in $("$program" --help | sed -n '/^Commands:/,/^$/s/^  \([a-z][^ ]*\).*/\1/p'); do
    echo ".SS $command"
    "$program" "$command" --help | help_as_roff
  done
  printf '%s\n' '.SH SEE ALSO' '.BR tailorfs.yaml (5),' '.BR mount.tailorfs (8),' \
    'and the pages in share/doc/tailorfs, of which guide.md comes first.'
}

settings_page() {
  printf '.TH TAILORFS.YAML 5 "" "%s"\n.SH NAME\n' "$version"
  printf '%s\n' 'tailorfs.yaml \- the session file of tailorfs' '.SH DESCRIPTION' \
    'One YAML file serves the proxy server and all of its clients.' \
    'A name with a dot stands for a key in a section, and is also what \fB\-\-set\fR takes.' \
    'Relative paths start at the folder of the file.' '.SH SETTINGS'
  # shellcheck disable=SC2016 # The backquotes are Markdown's.
  sed -n '/^## Settings/,/^##/{/^| `/p}' "$configuration" | escape | sed -E \
    -e 's/\[([^]]*)\]\([^)]*\)/\1/g' -e 's/`([^`]*)`/\\fB\1\\fR/g' \
    -e 's/^\| ([^|]*) \| ([^|]*) \| (.*) \|$/.TP\n\1 (\2)\n\\\&\3/' -e 's/\\e\|/|/g'
  printf '%s\n' '.SH SEE ALSO' '.BR tailorfs (1),' 'and configuration.md in share/doc/tailorfs.'
}

commands_page | gzip -9n >"$folder/tailorfs.1.gz"
settings_page | gzip -9n >"$folder/tailorfs.yaml.5.gz"
gzip -9n <"$(dirname "$0")/mount.tailorfs.8" >"$folder/mount.tailorfs.8.gz"
