"""Time disk_info against a shell loop of virsh and qemu-img, and print the figures of docs/performance.md."""

from __future__ import annotations

import argparse
import json
import statistics
import tempfile
from pathlib import Path
from xml.etree import ElementTree

from fleet.hypervisor import Hypervisor, disk_xml, stores_xml
from support.qemu import Disk, G, Qemu

from . import timing

_LOOP = """
for domain in $(virsh -c "$0" list --all --name); do
  disk=$(virsh -c "$0" dumpxml "$domain" | grep -m 1 -o "source file='[^']*" | cut -d "'" -f 2)
  virsh -c "$0" snapshot-list "$domain"
  qemu-img info -U --backing-chain "$disk"
done
"""


def add_domains(libvirt: Hypervisor, pool: Qemu, numbers: range, depth: int) -> None:
    """Stopped ones, each in a folder of its own, with a snapshot of libvirt's for each overlay."""
    model = [Qemu(pool.folder.parent / "model").create("0", 20 * G)]
    for level in range(1, depth):
        model.append(model[-1].overlay(str(level)))
    for level, layer in enumerate(model):
        layer.io(*(f"write -q {step * 600 + level}M 64k" for step in range(8)))
    for number in numbers:
        folder = pool.folder / f"vm{number}"
        timing.timed([["cp", "-r", "--sparse=always", str(model[0].path.parent), str(folder)]], pool.folder)
        layers = [Disk(folder / str(level)) for level in range(depth)]
        disks = [disk_xml(each, more=stores_xml(*layers[:level][::-1])) for level, each in enumerate(layers)]
        domain = libvirt.define(folder.name, folder, disks[-1])
        xml, script = ElementTree.fromstring(domain.xml), []
        for level in range(1, depth):
            devices = xml.findall("devices")[0]
            devices[:] = [ElementTree.fromstring(disks[level - 1]), *(x for x in devices if x.tag != "disk")]
            parent = f"<parent><name>s{level - 1}</name></parent>" if level > 1 else ""
            (file := folder / f"s{level}.xml").write_text(
                f"<domainsnapshot><name>s{level}</name><state>shutoff</state>{parent}<creationTime>1</creationTime>"
                f"<memory snapshot='no'/><disks><disk name='vda' snapshot='external'><driver type='qcow2'/>"
                f"<source file='{layers[level]}'/></disk></disks>"
                f"{ElementTree.tostring(xml, 'unicode')}</domainsnapshot>"
            )
            script.append(f"snapshot-create {folder.name} {file} --redefine --current")
        libvirt.virsh("; ".join(script))
        for file in folder.glob("*.xml"):
            file.unlink()


def audit(libvirt: Hypervisor, layers: int) -> float:
    options: dict[str, object] = {"uri": libvirt.uri, "max_age": "9999w", "min_free": 0}
    cost = timing.timed([timing.module_command("disk_info", options, libvirt.home / "arguments.json")], libvirt.home)
    result = json.loads(cost.output)
    if result["findings"] or sum(disk["depth"] for disk in result["disks"] if disk["merge"]) != layers:
        raise SystemExit(f"Wrong result: {cost.output[:2000]}")
    return cost.seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    rounds = range(parser.parse_args().rounds)
    with tempfile.TemporaryDirectory() as home, Hypervisor(Path(home)).running() as libvirt:
        pool = Qemu(Path(home, "pool"))
        pool.folder.mkdir(exist_ok=True)
        libvirt.virsh("pool-create-as", "images", "dir", "--target", pool.folder)
        add_domains(libvirt, pool, range(20), 5)
        few = statistics.median(audit(libvirt, 100) for _round in rounds)
        add_domains(libvirt, pool, range(20, 200), 5)
        loop = [["sh", "-ec", _LOOP, libvirt.uri]]
        times = [(audit(libvirt, 1000), timing.timed(loop, libvirt.home).seconds) for _round in rounds]
        ours, theirs = map(statistics.median, zip(*times))
        print(f"1,000 layers: the loop {theirs:.2f} s, ours {ours:.2f} s, ratio {ours / theirs:.2f}, target 0.2")
        print(f"100 layers: ours {few:.2f} s, growth {ours / few:.1f}, target 10")


if __name__ == "__main__":
    main()
