"""Which images refer to which files, wherever their references lead."""

from __future__ import annotations

import dataclasses
import os
import stat
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from ..._protocol.errors import DiskError
from ..._protocol.requests import FileReference, ImageReferences
from ..storage import letter_case
from ..storage.files import Identity, identity_of
from ..task.task import Task
from .listing import Candidate, Doubt
from .reader import NO_REFERENCES, Wanted, read_references

_WITHOUT_REFERENCES = ("raw", "file", "host_device")
_MOST_IMAGES = 1 << 20


class FoundFile(NamedTuple):
    """Where a name has led. Relative names in that file start at `folder`."""

    name: str
    folder: str
    real: str
    status: os.stat_result

    @property
    def identity(self) -> Identity:
        return identity_of(self.status)


@dataclasses.dataclass(eq=False)
class Node:
    """A file as it reads from one folder. Through a link in another, its relative names lead to other files."""

    file: FoundFile
    must_be_read: bool
    image: ImageReferences = NO_REFERENCES
    uses: list[Use] = dataclasses.field(default_factory=list)
    lost: list[FileReference] = dataclasses.field(default_factory=list)
    """Its references that lead to nothing from here."""
    doubt: str | None = None
    """Why its references are not all known."""


class Use(NamedTuple):
    user: Node
    reference: FileReference
    target: FoundFile


class Graph:
    def __init__(self, task: Task) -> None:
        self._task = task
        self._nodes: dict[tuple[str, str], Node] = {}
        self._unread: list[tuple[Node, str | None]] = []
        self._uses: dict[Identity, list[Use]] = defaultdict(list)
        self._names: dict[Identity, dict[str, FoundFile]] = defaultdict(dict)
        self._real_folders: dict[str, str] = {}
        self._any_case = letter_case.Finder()
        self._doubts: list[Doubt] = []

    @property
    def nodes(self) -> list[Node]:
        return list(self._nodes.values())

    @property
    def doubts(self) -> list[Doubt]:
        return self._doubts + [Doubt(node.doubt, node.must_be_read) for node in self._nodes.values() if node.doubt]

    def uses_of(self, identity: Identity) -> list[Use]:
        return self._uses.get(identity, [])

    def names_of(self, identity: Identity) -> list[FoundFile]:
        """Every name under which the file was met."""
        return list(self._names.get(identity, {}).values())

    def node_at(self, target: FoundFile) -> Node | None:
        return self._nodes.get((target.real, target.folder))

    def add_known(self, name: str) -> None:
        """An image whose references the task has followed by itself, so that they need not be read again."""
        if target := self.locate(name):
            self._nodes[target.real, target.folder] = Node(target, must_be_read=False)

    def add(self, candidate: Candidate, declared: str | None = None) -> Node | None:
        """None if there is no such file. Call `follow` once all are added."""
        self._real_folders[os.path.dirname(candidate.name)] = candidate.folder
        try:
            target = self.locate(candidate.name)
        except OSError as error:
            self._doubts.append(Doubt(f"{candidate.name} cannot be reached: {error.strerror}", candidate.must_be_read))
            return None
        return self._node(target, declared, must_be_read=candidate.must_be_read) if target else None

    def follow(self) -> None:
        """Read the images that were added, then their parents, and so on."""
        while self._unread:
            batch, self._unread = self._unread, []
            wanted = [Wanted(node.file.name, node.file.status, declared) for node, declared in batch]
            for (node, _declared), image in zip(batch, read_references(self._task, wanted)):
                if isinstance(image, DiskError):
                    node.doubt = image.msg.rstrip(".")
                    continue
                node.image = image
                for reference in image.references:
                    self._follow(node, reference)

    def ancestors(self, node: Node) -> Iterator[Node]:
        """The image itself, and all that it rests on."""
        waiting, seen = [node], {node}
        while waiting:
            yield (current := waiting.pop())
            for use in current.uses:
                parent = self.node_at(use.target)
                if parent and _leads_on(use.reference) and parent not in seen:
                    seen.add(parent)
                    waiting.append(parent)

    def descendants(self, node: Node) -> Iterator[Node]:
        """The image itself, and all that rest on it."""
        waiting, seen = [node], {node}
        while waiting:
            yield (current := waiting.pop())
            for use in self.uses_of(current.file.identity):
                if self.node_at(use.target) is current and use.user not in seen:
                    seen.add(use.user)
                    waiting.append(use.user)

    def locate(self, name: str) -> FoundFile | None:
        """None unless the name leads to a file or a block device. Raises OSError if that cannot be told."""
        folder, last = os.path.split(name)
        try:
            status = os.lstat(name)
            is_link = stat.S_ISLNK(status.st_mode)
            if is_link:
                status = os.stat(name)
        except ValueError:  # A NUL.
            return None
        except OSError as error:
            if error.errno in letter_case.ABSENT:
                return None
            raise
        if not stat.S_ISREG(status.st_mode) and not stat.S_ISBLK(status.st_mode):
            return None
        if folder not in self._real_folders:
            self._real_folders[folder] = os.path.realpath(folder)
        folder = self._real_folders[folder]
        name = os.path.join(folder, last)
        target = FoundFile(name, folder, os.path.realpath(name) if is_link else name, status)
        self._names[target.identity][name] = target
        return target

    def _node(self, target: FoundFile, declared: str | None, *, must_be_read: bool) -> Node:
        node = self.node_at(target)
        if not node:
            node = self._nodes[target.real, target.folder] = Node(target, must_be_read)
            if len(self._nodes) > _MOST_IMAGES:
                node.doubt = f"There are more than {_MOST_IMAGES} files to search"
            elif target.status.st_size or stat.S_ISBLK(target.status.st_mode):
                self._unread.append((node, declared))
        node.must_be_read |= must_be_read
        return node

    def _follow(self, node: Node, reference: FileReference) -> None:
        try:
            targets = self._resolve(node, reference)
        except (OSError, DiskError) as error:
            cause = error.strerror if isinstance(error, OSError) else error.msg.rstrip(".")
            node.doubt = f"{node.file.name} refers to {reference.names[0]!r}, which cannot be reached: {cause}"
            return
        if not targets:
            node.lost.append(reference)
        for target in targets:
            use = Use(node, reference, target)
            node.uses.append(use)
            self._uses[target.identity].append(use)
            if _leads_on(reference):
                self._node(target, reference.format, must_be_read=node.must_be_read)

    def _resolve(self, node: Node, reference: FileReference) -> list[FoundFile]:
        """Several only if they differ in letter case, and any of them may be meant."""
        for name in reference.names:
            paths = [os.path.join(node.file.folder, name)]
            if reference.any_case and "\0" not in name:
                paths = self._any_case.matches(node.file.folder, name)
            targets = [target for target in map(self.locate, paths) if target and target.real != node.file.real]
            if targets:
                return targets
        return []


def _leads_on(reference: FileReference) -> bool:
    """Whether the file that it leads to may have references of its own."""
    return reference.is_parent and reference.format not in _WITHOUT_REFERENCES
