"""A running domain `web` for a molecule scenario: python -m fleet.bed FOLDER

It writes FOLDER/uri, and waits for FOLDER/stop. Then it writes FOLDER/verdict, and ends with its libvirt.
"""

import sys
import tempfile
import traceback
from pathlib import Path

from fleet.hypervisor import Hypervisor, wait_for
from fleet.writer import Writer
from support.qemu import Qemu

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    with tempfile.TemporaryDirectory() as home, Hypervisor(Path(home)).running() as libvirt:
        web = Writer(libvirt, Qemu(Path(home, "pool")))
        (folder / "uri").write_text(libvirt.uri)
        wait_for((folder / "stop").exists, "the scenario", 600)
        try:
            assert web.domain.state == "running"
            web.assert_merged(web.layers[0])
            verdict = "merged, and nothing lost"
        except AssertionError:
            verdict = traceback.format_exc()
        (folder / "verdict").write_text(verdict + "\n")
