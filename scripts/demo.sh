#!/bin/bash
# Builds a small snapshot chain, merges it with the playbook, and shows it before and after.
# qemu's tools only make the chain and judge the result. The merge does not use them.
set -euo pipefail
cd "$(dirname "$0")/.."
pool=$(mktemp -d)
trap 'rm -rf "$pool"' EXIT

heading() {
  printf '\n=== %s\n' "$1"
}

content() {
  qemu-img convert -O raw "$pool/web1.snap3" "$pool/.flat"
  sha256sum <"$pool/.flat" | cut -d' ' -f1
  rm "$pool/.flat"
}

show() {
  qemu-img info --backing-chain "$pool/web1.snap3" | sed -n 's/^image: //p' | xargs -d '\n' du -h --apparent-size
  echo "sha256 of what the guest sees: $(content)"
}

merge() {
  ansible-playbook merge_snapshots.yml --diff -e target=localhost -e "{cold_merge_disks: [{path: '$pool/web1.snap3'}]}"
}

parent=web1.qcow2
qemu-img create -q -f qcow2 "$pool/$parent" 64M
qemu-io -c 'write -q -P 9 0 8M' "$pool/$parent"
for number in 1 2 3; do
  qemu-img create -q -f qcow2 -F qcow2 -b "$parent" "$pool/web1.snap$number"
  qemu-io -c "write -q -P $number $((number * 3))M 4M" "$pool/web1.snap$number"
  parent=web1.snap$number
done
before=$(content)

heading "Before"
show
heading "ansible-playbook merge_snapshots.yml"
merge
heading "After"
show
qemu-img check "$pool/web1.qcow2"
if [[ $(content) != "$before" ]]; then
  echo "The guest's data has changed." >&2
  exit 1
fi
heading "A second run"
merge | grep 'changed=0'
