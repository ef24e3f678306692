"""Who else uses a disk's layers: other domains, their snapshots and saved states, and the domain's other disks."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Container, Iterator, Sequence
from operator import methodcaller
from typing import TypeVar

from ..._host.task.task import Task
from ..._host.users import claims
from ..._host.users.claims import Claim
from ..._protocol.errors import Code, DiskError
from ..keys import key_of
from . import markup
from .disks import XmlDisk, XmlLayer, disks_of, overlays, saved_disks
from .virsh import Domain, Libvirt

_T = TypeVar("_T")
_WITHOUT_PARENTS = ("raw", "iso", "luks", "vdi", "fat", "dir", "dmg", "cloop", "bochs", "parallels")


def find(task: Task, domain: Domain, target: str | None, subject: str, own: Container[object]) -> dict[object, str]:
    """A user for the key of each file that is in use other than through the disk `target`.

    The domain's snapshots do not count where they name a layer with one of the keys `own`. `subject` is for messages.
    """
    users: dict[object, str] = {}
    to_follow, doubts = [], []
    for user, other, is_snapshot in _other_disks(domain, target, own):
        for path in other.paths():
            users.setdefault(key_of(path), user)
        for source in filter(_may_have_parents, other.layers):
            # Only where the XML stops does libvirt ask the image for its parent.
            must_be_read = source is other.layers[-1] and not other.is_complete
            if not source.path:
                doubts += [f"{user}: a {source.format} image that is not a local file."] if must_be_read else []
            elif not is_snapshot or os.path.lexists(source.path):  # A snapshot's metadata often outlives its files.
                to_follow.append(Claim(user, source.path, source.format, must_be_read))
    claimed = claims.follow(task, to_follow)
    for identity, user in claimed.users.items():
        users.setdefault(identity, user)
    if doubts or claimed.doubts:
        doubt = f"Not known whether these rest on {subject}: {' '.join(dict.fromkeys(doubts + claimed.doubts))}"
        if not task.scope.ignore_unreadable:
            raise DiskError(Code.HAS_DEPENDENTS, f"{doubt} Make them readable, or set ignore_unreadable: true.")
        task.warn(doubt)
    return users


class KnownUsers:
    """The files that the domains of a host are defined with, and all that those rest on. libvirt is asked only once."""

    def __init__(self, task: Task, libvirt: Libvirt) -> None:
        self._task = task
        self._libvirt = libvirt

    def of(self, domain: Domain, target: str, names: Sequence[str]) -> dict[object, str]:
        """A user other than that disk, for the key of each of these files that has one."""
        found: dict[object, str] = {}
        for key in map(key_of, names):
            others = (each for each in self._disks_using.get(key, ()) if each != (domain, target))
            if other := next(others, None):
                found[key] = f"{other[0].name} ({other[1]})"
        return found

    @functools.cached_property
    def _disks_using(self) -> dict[object, list[tuple[Domain, str]]]:
        using: dict[object, list[tuple[Domain, str]]] = {}
        for domain, definition in _answers(self._libvirt, ("--all",), Domain.definition):
            for disk in disks_of(self._libvirt, definition):
                tops = [Claim("", disk.path, disk.format, must_be_read=False)] if disk.path else []
                for key in {*map(key_of, disk.paths()), *claims.follow(self._task, tops).users}:
                    using.setdefault(key, []).append((domain, disk.target))
        return using


def _may_have_parents(source: XmlLayer) -> bool:
    return source.format not in _WITHOUT_PARENTS and source.element.find("source") is not None


def _other_disks(domain: Domain, target: str | None, own: Container[object]) -> Iterator[tuple[str, XmlDisk, bool]]:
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
