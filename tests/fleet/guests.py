"""Doing to a real domain what its guest and its administrator would. Nothing here uses the product's code."""

import json
import re
import subprocess
from xml.etree import ElementTree

from fleet.hypervisor import disk_xml, stores_xml, wait_for
from support.qemu import Disk, K, M, assert_same, qemu_img


def write(domain, offset, byte, number=0):
    """64 KiB, through the device of a running or paused domain."""
    device = f"/machine/peripheral/virtio-disk{number}/virtio-backend"
    answer = domain.virsh("qemu-monitor-command", "--hmp", f'qemu-io -d {device} "write -q -P {byte} {offset} 64k"')
    assert not answer.strip(), answer
    domain.virsh("qemu-monitor-command", "--hmp", f'qemu-io -d {device} "flush"')


def snapshot(domain, name, *options):
    """Of all disks. Returns the new overlay of vda."""
    domain.virsh("snapshot-create-as", name, *(options or ["--disk-only"]))
    return domain.layers_in_xml()[0]


def with_live_snapshots(libvirt, pool, names=("mon", "tue", "wed"), format="qcow2", targets=("vda",)):
    """It is left running. `states` has what each snapshot is to restore, for each disk."""
    bases = [pool.create(f"web-{target}.base", 4 * M, format) for target in targets]
    for base in bases:
        base.path.chmod(0o600)  # As libvirt makes the overlays.
    web = libvirt.define("web", pool.folder, *map(disk_xml, bases, targets))
    web.virsh("start", "--paused")
    web.layers, web.states = bases[:1], {}

    def work(byte):
        for number in range(len(targets)):
            write(web, 64 * K, byte + 16 * number, number)
            write(web, (byte + 1) * 64 * K, byte, number)

    for byte, name in enumerate(names, 1):
        work(byte)
        web.states[name] = {target: web.content(target) for target in targets}
        web.layers.append(snapshot(web, name))
    work(len(names) + 1)
    web.virsh("resume")
    return web


def define_on(domain, *layers, target="vda"):
    """Newest first. The chain is spelled out if there are several."""
    disk = disk_xml(layers[0], target, stores_xml(*layers[1:]) if layers[1:] else "")
    xml = re.sub(
        "<disk .*?</disk>", lambda old: disk if f"'{target}'" in old[0] else old[0], domain.xml, flags=re.DOTALL
    )
    domain.hypervisor.virsh("define", "/dev/stdin", stdin=xml)


def can_revert(libvirt):
    """To an external snapshot."""
    return "<externalSnapshot/>" in libvirt.virsh("capabilities")


def state_of(domain, name, target="vda"):
    """What qemu reads from the chain that a revert would use."""
    saved = ElementTree.fromstring(domain.virsh("snapshot-dumpxml", f"--snapshotname={name}"))
    contents = []
    for definition in (*saved.findall("domain"), *saved.findall("inactiveDomain")):
        node = None
        for layer in reversed(domain.layers_in_xml(target, ElementTree.tostring(definition))):
            file = {"driver": "host_device" if layer.path.is_block_device() else "file", "filename": str(layer)}
            node = {"driver": layer.format, "file": file, **({"backing": node} if node else {})}
        flat = domain.console.with_suffix(".state")
        qemu_img("convert", "-U", "-O", "raw", "json:" + json.dumps(node), flat)
        contents.append(flat.read_bytes())
    assert_same(contents[0], contents[-1], f"the two definitions in {name}")
    return contents[0]


def assert_snapshots_true(domain, what=""):
    for name in domain.snapshots:
        for target, state in domain.states[name].items():
            assert_same(state_of(domain, name, target), state, f"{target} in {name} {what}")


def revert(domain, name):
    """An older libvirt cannot, so there the test does to the files and the XML what a newer one would."""
    if can_revert(domain.hypervisor):
        domain.virsh("snapshot-revert", name)
        return
    for target in next(iter(domain.states.values())):
        old, *_ = domain.layers_in_xml(target)
        state = domain.layers_in_xml(target, domain.virsh("snapshot-dumpxml", name))
        overlay = state[0].overlay(f"{target}.reverted", absolute=True)
        domain.hypervisor.hand_over(overlay.path.parent)
        define_on(domain, overlay, *state, target=target)
        old.path.unlink()


def checkpoints(domain):
    return sorted(domain.virsh("checkpoint-list", "--name").split())


def incremental_backup(domain, checkpoint):
    """The offsets of the 64 KiB blocks of vda that it holds, or libvirt's complaint."""
    target = Disk(domain.console.with_suffix(".backup"))
    target.path.unlink(missing_ok=True)
    disk = f"<disk name='vda' type='file'><target file='{target}'/><driver type='qcow2'/></disk>"
    xml = f"<domainbackup><incremental>{checkpoint}</incremental><disks>{disk}</disks></domainbackup>"
    command = ["virsh", "--connect", domain.hypervisor.uri, "backup-begin", domain.name, "/dev/stdin"]
    done = subprocess.run(command, input=xml, capture_output=True, text=True, check=False)
    if done.returncode:
        return done.stderr
    wait_for(lambda: "None" in domain.virsh("domjobinfo"), "the backup")
    assert "Completed" in domain.virsh("domjobinfo", "--completed")
    extents = json.loads(qemu_img("map", "--output=json", f"json:{json.dumps(_alone(target))}"))
    held = (each for each in extents if each["data"])
    return {offset for each in held for offset in range(each["start"], each["start"] + each["length"], 64 * K)}


def _alone(image):
    return {"driver": "qcow2", "backing": None, "file": {"driver": "file", "filename": str(image)}}
