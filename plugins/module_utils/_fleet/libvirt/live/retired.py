"""Bringing back the snapshots and checkpoints that were dropped for a commit which libvirt then refused to start."""

from __future__ import annotations

from ...._host.storage.files import File
from ...._host.storage.journal import Retired, write_state_of
from .. import markup
from ..virsh import Domain


def record(domain: Domain, base: File) -> Retired:
    """All of them, parents first, since dropping one also changes its children."""
    snapshots = domain.snapshots()
    return Retired(
        snapshots=[markup.text_of(snapshot) for snapshot in snapshots.values()],
        current_snapshot=domain.current_snapshot(snapshots),
        checkpoints=[markup.text_of(domain.checkpoint(name, with_domain=True)) for name in domain.checkpoints()],
        base_state=write_state_of(base),
    )


def restore(domain: Domain, retired: Retired) -> None:
    for snapshot in map(markup.parse, retired.snapshots):
        domain.put_snapshot(snapshot, is_current=snapshot.findtext("name") == retired.current_snapshot)
    present = domain.checkpoints()
    for checkpoint in map(markup.parse, retired.checkpoints):
        if checkpoint.findtext("name") not in present:
            domain.redefine_checkpoint(checkpoint)
