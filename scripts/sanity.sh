#!/bin/bash
# Usage: sanity.sh [ARGUMENT...]
# Runs `ansible-test sanity` on a copy, since it wants a real ansible_collections/hermetic/disk and not a link.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

ansible-galaxy collection build --output-path "$work"
copy=$work/ansible_collections/hermetic/disk
mkdir -p "$copy"
tar --extract --file "$work"/hermetic-disk-*.tar.gz --directory "$copy"
cd "$copy"
ansible-test sanity --python "$(python -c 'import sys; print("%d.%d" % sys.version_info[:2])')" "$@"
