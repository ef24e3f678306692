"""The images in a host's pools that none of its domains uses. Whether another host's does is not known here."""

from __future__ import annotations

import contextlib
import os
import stat
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ..._host.session.session import Session
from ..._host.storage import locks, paths, protection
from ..._host.storage.files import File, identity_of
from ..._host.task.scope import Scope
from ..._host.task.task import Task
from ..._host.users.graph import Graph, Node
from ..._host.users.listing import Candidate, Listing
from ..._host.users.reader import Alone
from ..._protocol.errors import Code, DiskError
from ..._protocol.requests import Identified, Identify
from .disks import is_locked
from .mounts import FileId, Mounts
from .usage import files_under

_BATCH = 128
_MARK_OF_A_REPOSITORY = "repository.json"


class Unused(NamedTuple):
    """`disk_usage` includes its parts, such as the extents of a VMDK."""

    path: str
    format: str
    disk_usage: int
    modified: int
    id: FileId


class Search:
    """List the folders before libvirt is asked, so that a disk which is made in between is not taken for unused."""

    def __init__(self, task: Task, mounts: Mounts, folders: Sequence[str]) -> None:
        self._task = task
        self._mounts = mounts
        listing = Listing(Scope([folder for folder in folders if os.path.exists(folder)]), [], "/")
        task.warn(*(f"{doubt.why}. Its files are not audited." for doubt in listing.doubts))
        self.folders = listing.folders
        self._candidates = listing.candidates
        self.by_name: dict[str, list[str]] = defaultdict(list)
        for candidate in self._candidates:
            self.by_name[os.path.basename(candidate.name)].append(candidate.name)

    def unused(self, used: Iterable[object]) -> tuple[list[Unused], list[str]]:
        """Apart from the files with the keys `used`. Also the paths of those that are kept for another reason."""
        seen, unclaimed = set(used), []
        for candidate in self._candidates:
            with contextlib.suppress(OSError):
                status = os.stat(candidate.name)
                is_the_hosts = stat.S_ISBLK(status.st_mode) and self._mounts.is_the_hosts(status)
                if identity_of(status) not in seen and not is_the_hosts:
                    seen.add(identity_of(status))
                    unclaimed.append(candidate)
        formats = self._formats_of(unclaimed)
        graph = Graph(self._task)
        nodes = [node for each in unclaimed if formats.get(each.name) and (node := graph.add(each))]
        graph.follow()

        kept = [path for node in nodes if _is_kept(node) for path in files_under(graph, node)]
        left_out = {target.identity for target in map(graph.locate, kept) if target}
        left_out.update(use.target.identity for node in nodes for use in node.uses if not use.reference.is_parent)
        by_real = {os.path.realpath(name): format for name, format in formats.items() if format}
        orphans = (node for node in nodes if node.file.identity not in left_out)
        return [self._described(node, by_real.get(node.file.real, "raw")) for node in orphans], kept

    def _described(self, node: Node, format: str) -> Unused:
        files = [node.file, *(use.target for use in node.uses if not use.reference.is_parent)]
        usage = sum(_usage_of(file.name) for file in files)
        return Unused(node.file.name, format, usage, int(node.file.status.st_mtime), self._mounts.id_of(node.file.name))

    def _formats_of(self, candidates: Sequence[Candidate]) -> dict[str, str]:
        formats: dict[str, str] = {}
        for start in range(0, len(candidates), _BATCH):
            with contextlib.ExitStack() as held:
                files = []
                for candidate in candidates[start : start + _BATCH]:
                    try:
                        files.append(held.enter_context(contextlib.closing(File(candidate.name, paths.ANYWHERE))))
                    except DiskError as error:
                        self._warn(error)
                formats.update(self._identify(files))
        return formats

    def _identify(self, files: Sequence[File]) -> dict[str, str]:
        if not files:
            return {}
        session = Session(self._task.neighbours_sandbox)
        try:
            request = Identify([session.introduce(Alone(file)) for file in files])
            return dict(zip((file.name for file in files), session.call(request, Identified).formats))
        except DiskError as error:
            if error.code is Code.SANDBOX_UNAVAILABLE:
                raise
            if len(files) == 1:
                self._warn(error)
                return {}
        return {**self._identify(files[: len(files) // 2]), **self._identify(files[len(files) // 2 :])}

    def _warn(self, error: DiskError) -> None:
        if error.code is not Code.NOT_FOUND:
            self._task.warn(f"{error.msg} It is not audited.")


def _is_kept(node: Node) -> bool:
    """As a template, by a repository, or by a process that has it open."""
    file = node.file
    if protection.is_write_protected(file.status) or protection.is_immutable(file.real):
        return True
    in_repository = os.path.exists(os.path.join(os.path.dirname(file.folder), _MARK_OF_A_REPOSITORY))
    return in_repository or is_locked(file.name, locks.ANY_USE)


def _usage_of(path: str) -> int:
    with contextlib.suppress(DiskError), contextlib.closing(File.alone(path)) as file:
        return file.usage
    return 0
