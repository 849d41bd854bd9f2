#!/bin/bash
# Takes real data through the command: stores it, wipes as many nodes as the layout survives,
# restores it, replaces them, scrubs, and restores it again with other nodes wiped.
#
# Usage: benches/trees.sh DIRECTORY LAYOUT...
# DUPLET names the binary, and TMPDIR the disk to use. Needs GNU du and python3.
set -euo pipefail
duplet=${DUPLET:-target/release/duplet}
source=$1
shift
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
store=$scratch/store

field() { python3 -c 'import json, sys; print(json.load(sys.stdin)[sys.argv[1]])' "$1"; }
wipe() { for node in "$@"; do rm -r "${store:?}/$node"; done; }
# Warnings about the wiped nodes are expected, so they show only if the command fails.
quietly() { "$duplet" "$@" >"$scratch/log" 2>&1 || { cat "$scratch/log" >&2; exit 1; }; }
restore_and_compare() {
    quietly get -r "$store" tree "$scratch/restored"
    diff -r --no-dereference "$source" "$scratch/restored" >&2
    rm -rf "$scratch/restored"
}

echo "| Layout | Nodes wiped | Data, MB | Disk used | Overhead | Excess |"
echo "|---|---|---|---|---|---|"
for layout in "$@"; do
    facts=$("$duplet" layout "$layout" --json)
    nodes=$(field m <<<"$facts") losses=$(field survives <<<"$facts")
    mapfile -t first < <(seq -f node-%g 0 $((losses - 1)))
    mapfile -t last < <(seq -f node-%g $((nodes - losses)) $((nodes - 1)))

    quietly init "$store" --layout "$layout"
    bytes=$("$duplet" put -r "$store" tree "$source" --json | field bytes)
    used=$(du -s --block-size=1 "$store" | cut -f1)
    wipe "${first[@]}"
    restore_and_compare
    quietly replace "$store" "${first[@]}"
    quietly scrub "$store"
    wipe "${last[@]}"
    restore_and_compare
    rm -r "$store"

    awk -v layout="$layout" -v wiped="$losses of $nodes" -v bytes="$bytes" -v used="$used" \
        -v overhead="$(field overhead <<<"$facts")" 'BEGIN {
        printf "| `%s` | %s | %.0f | %.3fx | %.3fx | %.1f%% |\n", layout, wiped, bytes / 1e6,
            used / bytes, overhead, 100 * (used / bytes / overhead - 1) }'
done
