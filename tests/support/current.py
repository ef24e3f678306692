"""With CURRENT_TREE set to a folder that scripts/current-tree.sh has built, its qemu and libvirt judge the tests."""

import os
import re
import subprocess
from pathlib import Path

TREE = Path(os.environ["CURRENT_TREE"]).resolve() if os.environ.get("CURRENT_TREE") else None
QEMU, LIBVIRT = 10, 11

# The daemon loads drivers, schemas, firmware and qemu itself from fixed paths, so it sees the tree's /usr instead of
# this machine's. Every other path means the same to it as to the tests, apart from mounts that are made later.
_ENTER = """
mount --bind "$0/etc/ld.so.cache" /etc/ld.so.cache && mount --bind "$0/usr" /usr && exec setpriv "$@"
"""


def _require(what, wanted, expression, text):
    found = re.search(expression + r"((\d+)\.[\d.]+)", text)
    if not found or int(found[2]) != wanted:
        raise SystemExit(f"CURRENT_TREE is {TREE}, but {what} is not version {wanted}: {text.strip()}")
    return f"{what} {found[1]}"


def select_tools():
    """Puts the tree's programs first on PATH, and returns the versions that PATH then leads to."""
    os.environ["PATH"] = f"{TREE / 'bin'}{os.pathsep}{os.environ['PATH']}"
    versions = []
    for program, wanted in {"qemu-img": QEMU, "qemu-io": QEMU, "qemu-nbd": QEMU, "virsh": LIBVIRT}.items():
        versions.append(_require(program, wanted, "", subprocess.check_output([program, "--version"], text=True)))
    return versions


def daemon_command(user, *command):
    if os.geteuid():
        raise SystemExit("The libvirtd of CURRENT_TREE needs a mount namespace, so run the tests as root.")
    identity = [f"--reuid={user.pw_uid}", f"--regid={user.pw_gid}", "--clear-groups"]
    return ["unshare", "--mount", "sh", "-c", _ENTER, str(TREE / "root"), *identity, *command]


def require_daemon(report):
    """`report` is from `virsh version --daemon`."""
    _require("libvirtd", LIBVIRT, "Running against daemon: ", report)
    _require("the qemu of libvirtd", QEMU, "Running hypervisor: QEMU ", report)
