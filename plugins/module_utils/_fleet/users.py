"""Who else uses a disk's layers: other domains, their snapshots and saved states, and the domain's other disks."""

from __future__ import annotations

import os
from collections.abc import Callable, Container, Iterator, Sequence
from operator import methodcaller
from typing import TypeVar

from .._host.jobs import info
from .._host.task import Result, Task
from .._protocol.errors import Code, DiskError
from . import markup
from .disks import Disk, Source, disks_of, overlays, saved_disks
from .steps import key_of
from .virsh import Domain, Libvirt

_T = TypeVar("_T")
_WITHOUT_PARENTS = ("raw", "iso", "luks", "vdi", "fat", "dir", "dmg", "cloop", "bochs", "parallels")


def find(task: Task, domain: Domain, disk: Disk, own: Container[object]) -> dict[object, str]:
    """A user for the key of each file that is in use other than through `disk`, whose layers have the keys `own`.

    The neighbours are read in a sandbox of their own, which can write nothing.
    """
    others = list(_other_disks(domain, disk.target, own))
    named = [path for _, each, _ in others for path in each.paths()]
    folders = [os.path.dirname(disk.path)] if os.path.isfile(disk.path) else []
    allowed = [*task.options["allowed_paths"], *folders, *disk.paths(), *named]
    options = {"sandbox": task.sandbox_kind or task.options["sandbox"], "state_dir": None, "allowed_paths": allowed}
    users: dict[object, str] = {}
    unreadable: dict[str, None] = {}

    def survey(reader: Task) -> Result:
        chains: dict[tuple[str | None, str | None], tuple[list[str], str | None]] = {}
        for user, each, is_snapshot in others:
            paths = each.paths()
            for source in each.sources:
                if is_snapshot and source.path and not os.path.lexists(source.path):
                    continue  # Metadata often outlives its files.
                if (source.path, source.format) not in chains:
                    chains[source.path, source.format] = _chain(reader, source)
                ancestors, problem = chains[source.path, source.format]
                paths += ancestors
                if problem and source is each.sources[-1] and not each.is_complete:
                    unreadable[f"{user}: {problem}"] = None
            for path in paths:
                users.setdefault(key_of(path), user)
        return {}

    Task(options, check_mode=True).run(survey)
    if unreadable:
        doubt = f"Not known whether these rest on {disk.path}: {' '.join(unreadable)}"
        if not task.options["ignore_unreadable"]:
            raise DiskError(Code.HAS_DEPENDENTS, f"{doubt} Make them readable, or set ignore_unreadable: true.")
        task.warnings += [] if doubt in task.warnings else [doubt]
    return users


def _other_disks(domain: Domain, target: str, own: Container[object]) -> Iterator[tuple[str, Disk, bool]]:
    """Each with its user, and whether that is a snapshot."""
    libvirt = domain.libvirt
    views = {
        ("--all",): ("dumpxml", "--inactive"),
        (): ("dumpxml",),  # A running domain may have disks that its definition lacks.
        ("--all", "--with-managed-save"): ("managedsave-dumpxml",),
    }
    for filters, command in views.items():
        for other, text in _answers(libvirt, filters, methodcaller("ask", *command)):
            for disk in disks_of(libvirt, markup.parse(text)):
                if (other, disk.target) != (domain, target):
                    yield f"{other.name} ({disk.target})", disk, False
    for other, snapshots in _answers(libvirt, ("--all", "--with-snapshot"), Domain.snapshots):
        for name, snapshot in snapshots.items():
            for disk in (*saved_disks(libvirt, snapshot), *overlays(libvirt, snapshot)):
                # The domain's own snapshots count only where they branch off its chain.
                if other != domain or (os.path.exists(disk.path) and key_of(disk.path) not in own):
                    yield snapshot_as_user(other, name), disk, True


def snapshot_as_user(domain: Domain, name: str) -> str:
    return f"{domain.name} (snapshot {name})"


def _answers(libvirt: Libvirt, filters: Sequence[str], ask: Callable[[Domain], _T]) -> Iterator[tuple[Domain, _T]]:
    """On a busy host, a domain may leave the list before it is asked."""
    for other in libvirt.domains(*filters):
        try:
            answer = ask(other)
        except DiskError:
            if other.uuid in (each.uuid for each in libvirt.domains(*filters)):
                raise
        else:
            yield other, answer


def _chain(reader: Task, source: Source) -> tuple[list[str], str | None]:
    """The ancestors that could be found, and what has hidden the rest."""
    if source.format in _WITHOUT_PARENTS or source.element.find("source") is None:
        return [], None
    if not source.path:
        return [], f"a {source.format} image that is not a local file."
    try:
        declared = Task({"format": source.format}, check_mode=True).format()
        policy = reader.policy(source.path)
        entry, error = info.describe_in_part(reader, source.path, policy, declared, backing_chain=True)
    except DiskError as refusal:
        return [], refusal.msg
    return [layer["path"] for layer in entry.get("chain", [])], error.msg if error else None
