"""A Linux guest with a real qemu-guest-agent. It appends numbers to a file on ext4, never syncs, and reports each."""

import re
import shutil
import subprocess
from pathlib import Path

from fleet.hypervisor import disk_xml, wait_for
from support.runners import ROOT

_MODULES = ("virtio_pci", "virtio_blk", "virtio_console", "crc32c_generic", "ext4")
_INIT = """#!/bin/busybox sh
/bin/busybox --install -s /bin
mkdir -p /proc /sys /mnt /var/run
mount -t proc proc /proc; mount -t sysfs sys /sys; mount -t devtmpfs dev /dev
for module in /modules/*; do insmod "$module"; done
until mount -t ext4 /dev/vda /mnt && ls /dev/vport*p1; do sleep 0.1; done
/qemu-ga --path /dev/vport*p1 --fsfreeze-hook=/hook &
n=0
while echo $((n += 1)) >>/mnt/numbers; do echo "W $n."; sleep 0.05; done
"""
# The agent runs this just before it freezes. The host tells it what to do through the first word on vdb.
_HOOK = """#!/bin/busybox sh
[ "$1" = freeze ] || exit 0
echo FREEZING >/dev/console
case $(dd if=/dev/vdb bs=512 count=1 iflag=direct 2>/dev/null | head -c 4) in slow) sleep 3;; fail) exit 1;; esac
"""


def _output(*command, cwd=None):
    return subprocess.check_output(command, cwd=cwd, text=True)


def build(folder):
    """The kernel and its initramfs. The agent's package is only unpacked, since installing it would start a service."""
    kernel, root = Path(_output(ROOT / "scripts/nested.sh", "--kernel").splitlines()[-1]), folder / "root"
    (root / "modules").mkdir(parents=True)
    _output("apt-get", "-qq", "-o", "APT::Sandbox::User=root", "download", "qemu-guest-agent", cwd=folder)
    _output("dpkg-deb", "--extract", *folder.glob("*.deb"), folder / "package")
    agent = shutil.copy(folder / "package/usr/sbin/qemu-ga", root)
    for file in (*re.findall(r"(/\S+) \(0x", _output("ldd", agent)), "/bin/busybox"):
        (root / file[1:]).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(file, root / file[1:])
    (version,) = (kernel / "lib/modules").iterdir()
    listing = _output(
        "modprobe", "-d", kernel, "-S", version.name, "-C", "/dev/null", "--show-depends", "-a", *_MODULES
    )
    for number, module in enumerate(dict.fromkeys(re.findall(r"insmod (\S+)", listing))):
        shutil.copy(module, root / f"modules/{number:02}-{Path(module).name}")
    for name, text in {"init": _INIT, "hook": _HOOK}.items():
        (root / name).write_text(text)
        (root / name).chmod(0o755)
    _output("sh", "-c", "find . | cpio --create --format=newc --quiet >../initrd", cwd=root)
    shutil.copy(next(kernel.glob("boot/vmlinuz-*")), folder / "vmlinuz")
    return folder


class Linux:
    def __init__(self, libvirt, pool, boot_files):
        self.disk, self._orders = pool.create("disk", "32M", "raw"), pool.create("orders", "1M", "raw")
        _output("mkfs.ext4", "-q", self.disk)
        channel = "<channel type='unix'><target type='virtio' name='org.qemu.guest_agent.0'/></channel>"
        devices = disk_xml(self.disk), disk_xml(self._orders, "vdb", "<readonly/>"), channel
        self.domain = libvirt.define("web", pool.folder, *devices, kernel=boot_files / "vmlinuz")
        boot = f"</kernel><initrd>{boot_files}/initrd</initrd><cmdline>console=ttyS0 quiet</cmdline>"
        libvirt.virsh(
            "define", "/dev/stdin", stdin=self.domain.xml.replace("</kernel>", boot).replace(">16384<", ">262144<")
        )
        self.domain.virsh("start")
        self.wait_for_agent()

    def wait_for_agent(self):
        wait_for(lambda: "state='connected'" in self.domain.virsh("dumpxml"), "the guest agent")
        self.wait_for_writes()

    def tell_hook(self, word):
        self._orders.poke(0, word.encode())

    @property
    def console(self):
        return self.domain.console.read_text(errors="replace")

    @property
    def last_number(self):
        return max(map(int, re.findall(r"W (\d+)\.", self.console)), default=0)

    def wait_for_writes(self):
        """They block while the filesystem is frozen."""
        number = self.last_number
        wait_for(lambda: self.last_number > number + 3, "the guest to write", 60)

    def read(self, content):
        """Whether a copy of its disk needs its journal replayed, and the last number that it holds without that."""
        copy = self.domain.console.with_suffix(".ext4")
        copy.write_bytes(content)
        numbers = subprocess.run(["debugfs", "-R", "cat numbers", copy], capture_output=True, check=True).stdout
        features = subprocess.run(["dumpe2fs", "-h", copy], capture_output=True, check=True).stdout
        return b"needs_recovery" in features, max(map(int, re.findall(rb"\d+", numbers)), default=0)
