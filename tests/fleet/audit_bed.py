"""Three hosts for a molecule scenario, each with an sshd and a libvirt: python -m fleet.audit_bed FOLDER

They share one pool. `one` has a guest that keeps writing, and `two` a domain whose parent is a template. `three` has
no domain. One image is nobody's. It writes FOLDER/hosts.json, and then goes on as bed.py does.
"""

import contextlib
import json
import os
import sys
import tempfile
import traceback
from pathlib import Path

from fleet.hosts import Host
from fleet.hypervisor import Hypervisor, disk_xml, wait_for
from fleet.writer import Writer
from support.qemu import M, Qemu, fingerprint

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    with contextlib.ExitStack() as stack:
        root = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        root.chmod(0o755)
        pool, libvirts, variables = Qemu(root / "pool"), {}, {}
        pool.create("forgotten.qcow2", M)
        for name in ("one", "two", "three"):
            (root / f"libvirt-{name}").mkdir()
            libvirts[name] = libvirt = stack.enter_context(Hypervisor(root / f"libvirt-{name}").running())
            libvirt.virsh("pool-create-as", "shared", "dir", "--target", pool.folder)
            host = Host(root / name)
            host.connect()
            stack.callback(host.disconnect)
            variables[name] = {**host.variables, "uri": libvirt.uri}
        libvirts["two"].define("db", pool.folder, disk_xml(pool.create("template.qcow2", M).overlay("db.qcow2")))
        web = Writer(libvirts["one"], Qemu(pool.folder / "web"))
        before = {path: state for path, state in fingerprint(pool.folder).items() if path != str(web.layers[-1])}
        (folder / "hosts.json").write_text(json.dumps(variables, default=os.fspath) + "\n")
        wait_for((folder / "stop").exists, "the scenario", 600)
        try:
            assert web.domain.state == "running"
            web.assert_nothing_lost()
            assert fingerprint(pool.folder).items() >= before.items()
            verdict = "nothing changed, and nothing lost"
        except AssertionError:
            verdict = traceback.format_exc()
        (folder / "verdict").write_text(verdict + "\n")
