"""`make demo`: a VM keeps writing while the playbook merges its snapshots. It runs under a libvirt of its own."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from fleet.hypervisor import Hypervisor
from fleet.writer import Gaps, Writer
from support.qemu import Qemu

ROOT = Path(__file__).resolve().parents[2]
CANNOT_RUN_HERE = 77


def show(heading, web):
    print(f"\n=== {heading}\nstate:     {web.domain.state}")
    print(f"chain:     {' > '.join(path.name for path in web.running_chain)}")
    print(f"snapshots: {', '.join(web.domain.snapshots) or 'none'}")
    print(f"records that the guest has written: {len(web.acknowledged)}", flush=True)


def merge(libvirt, heading):
    print(f"\n=== {heading}", flush=True)
    variables = {"disk_merge_uri": libvirt.uri, "disk_merge_domain_defaults": {"keep": 0}, "target": "localhost"}
    command = ["ansible-playbook", "merge_snapshots.yml", "-e", "disk_merge_domains=all", "-e", json.dumps(variables)]
    subprocess.run(command, cwd=ROOT, stdin=subprocess.DEVNULL, check=True)


def demonstrate(libvirt, web):
    show("Before", web)
    with Gaps(web.domain.console) as gaps:
        merge(libvirt, "ansible-playbook merge_snapshots.yml -e disk_merge_domains=all")
    show("After", web)
    print(f"longest gap between two of them: {gaps.longest:.2f} s")
    merge(libvirt, "A second run")
    web.assert_merged(web.layers[0])
    print(f"qemu-img finds all {len(web.acknowledged)} records in {web.layers[0].path.name}.")


if __name__ == "__main__":
    has_begun = False
    try:
        with tempfile.TemporaryDirectory() as home, Hypervisor(Path(home)).running() as hypervisor:
            writer = Writer(hypervisor, Qemu(Path(home, "pool")), 3, name="web1")
            has_begun = True
            demonstrate(hypervisor, writer)
    except (AssertionError, OSError) as error:
        if has_begun:
            raise
        print(f"No VM can be started here: {error}", file=sys.stderr)
        sys.exit(CANNOT_RUN_HERE)
