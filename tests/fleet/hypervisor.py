"""A real libvirt session daemon of an unprivileged user, with its own home. Nothing here uses the product's code."""

import contextlib
import json
import os
import pwd
import re
import signal
import subprocess
import time
from pathlib import Path
from xml.etree import ElementTree
from xml.sax.saxutils import escape, quoteattr

from fleet.shell import Shell
from support import current
from support.qemu import Disk, K, M, pattern, qemu_img

USER = pwd.getpwnam("nobody") if os.geteuid() == 0 else pwd.getpwuid(os.geteuid())

# A guest in one sector. It says "!" on the serial port, waits for the ACPI power button, and switches off.
BOOT_SECTOR = bytes.fromhex(
    "ba0206 b80001 ef"  # mov dx, PM1_EN; mov ax, PWRBTN; out dx, ax
    "baf803 b021 ee"  # mov dx, COM1; mov al, '!'; out dx, al
    "fb f4"  # wait: sti; hlt
    "ba0006 ed f6c401 74f5"  # mov dx, PM1_STS; in ax, dx; test ah, 1; jz wait
    "ba0406 b80020 ef f4"  # mov dx, PM1_CNT; mov ax, SLP_EN; out dx, ax; hlt
).ljust(510, b"\0") + bytes.fromhex("55aa")

# With that capability, libvirt asks qemu about each of 400 CPU features, which is most of a domain's start.
QEMU_CONF = """
stdio_handler = "file"
max_core = 0
capability_filters = ["cpu-unavailable-features"]
"""

# libvirt waits until an ended qemu has been reaped, which a container's first process may put off for seconds.
REAPER = """
import ctypes, os, signal, sys
ctypes.CDLL(None).prctl(36, 1, 0, 0, 0)  # PR_SET_CHILD_SUBREAPER
signal.signal(signal.SIGTERM, lambda *_: os.kill(child, signal.SIGTERM))
status = signal.SIGKILL
while status == signal.SIGKILL:  # As systemd would, it starts a daemon again that a test has killed.
    child = os.spawnvp(os.P_NOWAIT, sys.argv[1], sys.argv[1:])
    while (ended := os.wait())[0] != child:
        pass
    status = ended[1]
"""


def wait_for(condition, what, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        time.sleep(0.02)
    return found


def disk_xml(disk, target="vda", more="", device="disk"):
    kind, key = ("block", "dev") if disk.path.is_block_device() else ("file", "file")
    return (
        f"<disk type='{kind}' device='{device}'><driver name='qemu' type='{disk.format}'/>"
        f"<source {key}={quoteattr(str(disk))}/><target dev='{target}'/>{more}</disk>"
    )


def stores_xml(*layers):
    """A chain that is spelled out to its end, nearest layer first."""
    if not layers:
        return "<backingStore/>"
    kind, key = ("block", "dev") if layers[0].path.is_block_device() else ("file", "file")
    return (
        f"<backingStore type='{kind}'><format type='{layers[0].format}'/>"
        f"<source {key}={quoteattr(str(layers[0]))}/>{stores_xml(*layers[1:])}</backingStore>"
    )


class Hypervisor:
    def __init__(self, home):
        self.home = home
        self.environment = {"HOME": str(home), "XDG_RUNTIME_DIR": str(home / "run"), "LC_ALL": "C.UTF-8"}
        self.environment["PATH"] = "/usr/sbin:/usr/bin:/sbin:/bin"
        self.uri = f"qemu+unix:///session?socket={home}/run/libvirt/libvirt-sock"
        self.shell, self._changing_shell = Shell(self.uri, home), Shell(self.uri, home)
        self._as_user = {"user": USER.pw_uid, "group": USER.pw_gid, "extra_groups": []} if os.geteuid() == 0 else {}

    @contextlib.contextmanager
    def running(self):
        (self.home / "run").mkdir()
        (self.home / ".config/libvirt").mkdir(parents=True)
        (self.home / ".config/libvirt/qemu.conf").write_text(QEMU_CONF)
        self.hand_over(self.home)
        with (self.home / "daemon.log").open("w") as log:
            command, identity = ["libvirtd"], self._as_user
            if current.TREE:
                command, identity = current.daemon_command(USER, "libvirtd"), {}
            command = ["/usr/bin/python3", "-c", REAPER, *command]
            daemon = subprocess.Popen(command, env=self.environment, cwd="/", stderr=log, **identity)
        try:
            wait_for((self.home / "run/libvirt/libvirt-sock").exists, "libvirtd")
            if current.TREE:
                current.require_daemon(self.virsh("version", "--daemon"))
            yield self
        finally:
            self.shell.close()
            self._changing_shell.close()
            for file in (self.home / "run/libvirt/qemu/run").glob("*.pid"):
                if file.name != "driver.pid":
                    with contextlib.suppress(ProcessLookupError):
                        os.kill(int(file.read_text()), signal.SIGKILL)
            daemon.terminate()
            daemon.wait()

    @property
    def _daemon_pid(self):
        return int((self.home / "run/libvirt/libvirtd.pid").read_text())

    def kill_daemon(self, before=lambda: None):
        """`before` runs while it stands still."""
        self.wait_for_daemon()
        pid = self._daemon_pid
        os.kill(pid, signal.SIGSTOP)
        before()
        os.kill(pid, signal.SIGKILL)
        wait_for(lambda: not os.path.exists(f"/proc/{pid}"), "libvirtd to end")

    def wait_for_daemon(self):
        command = ["virsh", "--connect", self.uri, "list"]
        wait_for(lambda: not subprocess.run(command, capture_output=True, check=False).returncode, "libvirtd")

    @contextlib.contextmanager
    def mounted_tmpfs(self, folder, size):
        """A daemon with a mount namespace of its own is started again, so that it sees the filesystem."""
        subprocess.run(["mount", "-t", "tmpfs", "-o", f"size={size}", "tmpfs", folder], check=True)
        try:
            if current.TREE:
                self.kill_daemon()
                self.wait_for_daemon()
            yield
        finally:
            self.clear()
            subprocess.run(["umount", "--lazy", folder], check=True)
            if current.TREE:
                self.kill_daemon()
                self.wait_for_daemon()

    def hand_over(self, folder):
        for path in (folder, *folder.rglob("*")):
            os.chown(path, USER.pw_uid, USER.pw_gid, follow_symlinks=False)

    def virsh(self, *arguments, stdin=None):
        if stdin is None and (answer := self.shell.ask(list(map(str, arguments)))) is not None:
            return answer
        if (answer := self._changing_shell.change(list(map(str, arguments)), stdin)) is not None:
            return answer
        command = ["virsh", "--quiet", "--connect", self.uri, *map(str, arguments)]
        done = subprocess.run(command, input=stdin, capture_output=True, text=True, check=False)
        assert not done.returncode, f"{arguments}: {done.stderr}"
        return done.stdout

    def clear(self):
        for uuid in self.virsh("list", "--uuid").split():
            self.virsh("destroy", uuid)
        for uuid in self.virsh("list", "--all", "--uuid").split():
            self.virsh("undefine", uuid, "--managed-save", "--snapshots-metadata", "--checkpoints-metadata")

    def define(self, name, folder, *devices, more="", kernel=None):
        self.hand_over(folder)
        console = self.home / f"console-{os.urandom(4).hex()}"
        xml = (
            f"<domain type='qemu'><name>{escape(name)}</name><memory unit='MiB'>16</memory>"
            f"<os><type arch='x86_64' machine='pc'>hvm</type>{f'<kernel>{kernel}</kernel>' if kernel else ''}</os>"
            "<features><acpi/></features>"
            f"<devices>{''.join(devices)}<serial type='file'><source path='{console}'/></serial>"
            f"<controller type='usb' model='none'/><memballoon model='none'/></devices>{more}</domain>"
        )
        self.virsh("define", "/dev/stdin", stdin=xml)
        return Domain(self, name, console)

    def with_snapshots(self, name, qemu, count=3, format="qcow2", label="snap"):
        """libvirt takes the snapshots. The guest's code is in the first of them, so the bare base does not boot."""
        layers = [qemu.create(f"{name}.base", 4 * M, format).put(64 * K, pattern(0, 400 * K))]
        domain = self.define(name, qemu.folder, disk_xml(layers[0], more=stores_xml()))
        for number in range(1, count + 1):
            layers.append(domain.snapshot(f"{label}{number}", qemu.folder / f"{name}.{number}"))
            layers[-1].put(number * 96 * K, pattern(number, 160 * K))
            if number == 1:
                layers[-1].put(0, BOOT_SECTOR)
            # As after a snapshot of a running domain, the XML spells out the chain.
            spelled = disk_xml(layers[-1], more=stores_xml(*layers[-2::-1]))
            self.virsh("define", "/dev/stdin", stdin=re.sub("<disk .*</disk>", spelled, domain.xml, flags=re.DOTALL))
        domain.layers = layers
        return domain


class Domain:
    def __init__(self, hypervisor, name, console):
        self.hypervisor = hypervisor
        self.name = name
        self.console = console

    def virsh(self, command, *arguments):
        return self.hypervisor.virsh(command, f"--domain={self.name}", *arguments)

    def snapshot(self, name, path):
        disks = f"<disks><disk name='vda'><source file={quoteattr(str(path))}/></disk></disks>"
        xml = f"<domainsnapshot><name>{escape(name)}</name>{disks}</domainsnapshot>"
        self.hypervisor.virsh("snapshot-create", f"--domain={self.name}", "/dev/stdin", "--disk-only", stdin=xml)
        if not path.exists():  # libvirt 9.0 doubles each comma in the name of the file that it makes.
            Path(str(path).replace(",", ",,")).rename(path)
        return Disk(path)

    @property
    def xml(self):
        return self.virsh("dumpxml", "--inactive", "--security-info")

    @property
    def state(self):
        return self.virsh("domstate").strip()

    @property
    def snapshots(self):
        return sorted(filter(None, self.virsh("snapshot-list", "--name").split("\n")))

    def layers_in_xml(self, target="vda", xml=None):
        element = ElementTree.fromstring(xml or self.xml).find(f".//devices/disk/target[@dev='{target}']/..")
        layers, format = [], element.find("driver").get("type")
        while element is not None and (source := element.find("source")) is not None:
            format = element.find("format").get("type") if layers else format
            layers.append(Disk(source.get("file") or source.get("dev"), format))
            element = element.find("backingStore")
        return layers

    def named_files(self):
        """All that its XML and its snapshots' name."""
        texts = [self.xml, *(self.virsh("snapshot-dumpxml", f"--snapshotname={name}") for name in self.snapshots)]
        sources = (source for text in texts for source in ElementTree.fromstring(text).iterfind(".//disk//source"))
        return {Path(source.get("file") or source.get("dev")) for source in sources}

    def content(self, target="vda"):
        """What a guest would see: where the XML spells out a chain, qemu is given that, and not what the images say."""
        node = None
        for layer in reversed(self.layers_in_xml(target)):
            file = {"driver": "host_device" if layer.path.is_block_device() else "file", "filename": str(layer)}
            node = {"driver": layer.format, "file": file, **({"backing": node} if node else {})}
        flat = self.console.with_suffix(".flat")
        qemu_img("convert", "-U", "-O", "raw", "json:" + json.dumps(node), flat)
        return flat.read_bytes()

    def start(self):
        self.console.unlink(missing_ok=True)
        self.virsh("start")
        self.wait_for_boot()

    def wait_for_boot(self):
        wait_for(lambda: b"!" in self.console.read_bytes(), f"{self.name} to boot")
