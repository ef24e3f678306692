#!/bin/bash
# Builds a small snapshot chain, merges it with the playbook, and shows it before and after.
# The result is judged against a plain file that has had the same writes.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
pool=$work/pool
mkdir "$pool"

heading() {
  printf '\n=== %s\n' "$1"
}

module() {
  ansible localhost --module-name "hermetic.disk.$1" --args "$2" -e ansible_python_interpreter="$(command -v python)" \
    >"$work/log" 2>&1 || { cat "$work/log" >&2; exit 1; }
}

# Usage: layer NAME OFFSET_IN_MIB [PARENT]
layer() {
  rm -f "$work/writes"
  truncate --size 64M "$work/writes" "$work/expected"
  head --bytes 4M /dev/urandom >"$work/data"
  for file in writes expected; do
    dd if="$work/data" of="$work/$file" bs=1M seek="$2" conv=notrunc status=none
  done
  module image_convert "path=$work/writes format=raw dest=$pool/$1"
  [[ -z ${3-} ]] || module image_rebase "path=$pool/$1 backing_file=$3 unsafe=true"
}

show() {
  (cd "$pool" && du --human-readable --apparent-size -- *)
  module image_convert "path=$pool/web1.snap3 dest=$work/seen target_format=raw force=true"
  echo "sha256 of what the guest sees: $(sha256sum <"$work/seen" | cut -d' ' -f1)"
  cmp "$work/seen" "$work/expected"
}

merge() {
  ansible-playbook merge_snapshots.yml --diff -e target=localhost -e "{cold_merge_disks: [{path: '$pool/web1.snap3'}]}"
}

heading "Before"
layer web1.qcow2 0
layer web1.snap1 3 web1.qcow2
layer web1.snap2 6 web1.snap1
layer web1.snap3 9 web1.snap2
show
heading "ansible-playbook merge_snapshots.yml"
merge
heading "After"
show
heading "A second run"
merge | grep 'changed=0'
