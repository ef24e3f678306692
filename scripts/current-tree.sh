#!/bin/bash
# Usage: current-tree.sh [FOLDER]
# Builds a Debian 13 tree, which has qemu 10 and libvirt 11, unless FOLDER holds one already. Prints FOLDER.
#
#   FOLDER/root   the tree
#   FOLDER/bin    its qemu-img, qemu-io, qemu-nbd and virsh, which any user can run from outside the tree
#
# Building needs root. Delete FOLDER to get newer packages. The default lies outside the checkout, which may be closed
# to the other users that tests run as.
set -euo pipefail
scripts=$(dirname "$(realpath "$0")")
folder=$(realpath --canonicalize-missing "${1:-/var/cache/hermetic-disk/debian-13}")
packages=qemu-utils,qemu-system-x86,libvirt-clients,libvirt-daemon,libvirt-daemon-driver-qemu,libvirt-daemon-driver-storage
packages+=,libvirt-daemon-driver-secret

die() {
  echo "current-tree.sh: $*" >&2
  exit 1
}

write_wrapper() {
  local libraries=$folder/root/usr/lib/x86_64-linux-gnu
  local command=("$libraries/ld-linux-x86-64.so.2" --library-path "$libraries" --argv0 "$1" "$folder/root/usr/bin/$1")
  printf '#!/bin/sh\nexec %s "$@"\n' "${command[*]@Q}" >"$2/$1"
  chmod 755 "$2/$1"
}

build() {
  local mirrors program
  "$scripts/packages.sh" --update mmdebstrap debian-archive-keyring
  # shellcheck disable=SC2016
  mapfile -t mirrors < <(apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Label: Debian')
  ((${#mirrors[@]})) || die "apt knows no Debian mirror. Add one to its sources."
  work=$(mktemp -d "$folder.XXXXXX")
  trap 'rm -rf --one-file-system "$work"' EXIT
  chmod 755 "$work"
  # The mounts of the build are private, so that none outlives it.
  unshare --mount mmdebstrap --mode=root --variant=apt --include="$packages" \
    trixie "$work/root" "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] ${mirrors[0]} trixie main"
  mkdir "$work/bin"
  for program in qemu-img qemu-io qemu-nbd virsh; do
    write_wrapper "$program" "$work/bin"
  done
  mv --no-target-directory "$work" "$folder"
}

if [[ ! -d $folder/bin ]]; then
  [[ $(uname -m) == x86_64 ]] || die "the tree's programs run on this machine, so it must be x86-64."
  ((EUID == 0)) || die "building $folder needs root."
  [[ ! -e $folder ]] || die "$folder exists and holds no tree. Name another folder."
  umask 022
  mkdir -p "$(dirname "$folder")"
  build >&2
fi
echo "$folder"
