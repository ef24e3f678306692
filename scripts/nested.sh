#!/bin/bash
# Usage: nested.sh COMMAND [ARGUMENT...]
# Runs a command as root on Debian's stock kernel with kvm-amd, under software emulation, and exits with its status.
#
# It needs no /dev/kvm. The command sees this machine's files, PATH and current folder, but what it writes is thrown
# away, and it has no network. TMPDIR is an empty ext4 disk. Loop devices, device-mapper and XFS are loaded.
#
# With --kernel in place of a command, it only prints the folder in which that kernel is unpacked.
#
#   NESTED_MODULES   more kernel modules to load
#   NESTED_TIMEOUT   seconds until the machine is stopped (3600)
set -euo pipefail
scripts=$(dirname "$(realpath "$0")")
cache=$(dirname "$scripts")/.cache/nested
modules="virtio_pci virtio_blk 9pnet_virtio 9p overlay crc32c_generic ext4 xfs loop dm_mod kvm_amd ${NESTED_MODULES:-}"
command_path=$PATH
PATH=$PATH:/usr/sbin:/sbin

die() {
  echo "nested.sh: $*" >&2
  exit 125
}

# The package is only unpacked: installing it would change how this machine boots.
fetch_kernel() (
  download() {
    apt-get -qq -o APT::Sandbox::User="$(id -un)" download \
      "$(apt-cache depends linux-image-amd64 | sed -n 's/.*Depends: \(linux-image-.*\)/\1/p')"
  }
  mkdir -p "$cache"
  unpacked=$(mktemp -d -p "$cache")
  trap 'rm -rf "$unpacked"' EXIT
  cd "$unpacked"
  download || { "$scripts/packages.sh" --update && download; }
  dpkg-deb --extract linux-image-*.deb kernel
  [[ -e kernel/lib ]] || ln -s usr/lib kernel/lib
  depmod --basedir kernel "$(ls kernel/lib/modules)"
  mv --no-target-directory kernel "$cache/kernel"
)

build_initramfs() {
  local root=$work/initramfs module
  mkdir -p "$root/modules"
  cp /bin/busybox "$root/"
  cp "$scripts/nested-init.sh" "$root/init"
  # shellcheck disable=SC2086
  modprobe --dirname "$cache/kernel" --set-version "$(ls "$cache/kernel/lib/modules")" --config /dev/null \
    --show-depends --all $modules | sed -n 's/^insmod \(.*\.ko[.a-z]*\) *$/\1/p' | awk '!seen[$0]++' >"$work/modules"
  while read -r module; do
    cp "$module" "$root/modules/"
    basename "$module" >>"$root/modules/order"
  done <"$work/modules"
  (cd "$root" && find . | cpio --create --format=newc --quiet) >"$work/initrd"
}

(($#)) || die "give a command to run."
[[ $(uname -m) == x86_64 ]] || die "the nested kernel runs this machine's programs, so it must be x86-64."
"$scripts/packages.sh" qemu-system-x86 busybox-static cpio kmod e2fsprogs
[[ -d $cache/kernel ]] || fetch_kernel
if [[ $1 == --kernel ]]; then
  echo "$cache/kernel"
  exit
fi

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
build_initramfs
mkfs.ext4 -q -O ^has_journal "$work/scratch" 32G >/dev/null
mkdir "$work/job"
echo "cd ${PWD@Q} && exec env -i PATH=${command_path@Q} HOME=/scratch TMPDIR=/scratch LANG=C.UTF-8 ${*@Q}" >"$work/job/command"

# The first serial port carries the kernel's messages, and the second the command's output.
timeout --foreground "${NESTED_TIMEOUT:-3600}" qemu-system-x86_64 \
  -nodefaults -display none -no-reboot -accel tcg -cpu max -smp 2 -m 4G \
  -kernel "$cache"/kernel/boot/vmlinuz-* -initrd "$work/initrd" -append 'console=ttyS0 quiet panic=-1' \
  -serial "file:$work/console" -serial stdio \
  -drive "file=$work/scratch,format=raw,if=virtio,cache=unsafe" \
  -virtfs local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap \
  -virtfs "local,path=$work/job,mount_tag=job,security_model=none" </dev/null || true

if [[ ! -s $work/job/status ]]; then
  cat "$work/console" >&2
  die "the machine stopped, or ran out of time, before the command had finished."
fi
exit "$(<"$work/job/status")"
