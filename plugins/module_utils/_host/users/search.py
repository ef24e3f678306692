"""Who else uses a file. Every task that writes or deletes asks this, and asks again before it deletes.

The answer covers overlays, descriptors, hard and symbolic links, and whatever the caller knows of: the disks, snapshots
and saved states of domains come in as claims.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from enum import Enum, auto
from typing import NamedTuple

from ..._protocol.requests import FileReference
from ..storage import left_behind, paths
from ..storage.chain import Chain
from ..storage.files import File
from ..task.task import Task
from .graph import FoundFile, Graph, Node
from .listing import Candidate, Doubt, Listing

_MOST_LINKS = 40


class UserKind(Enum):
    OVERLAY = auto()
    DESCRIPTOR = auto()
    """An image that keeps its data in the file."""
    MAYBE = auto()
    """An image whose reference cannot be followed, and may lead to the file."""
    HARD_LINK = auto()
    SYMLINK = auto()
    OTHER_VIEW = auto()
    """The file itself, under a name from which its backing file is another."""


class User(NamedTuple):
    """`image` is the user as the search has read it, and `via` the name under which it reaches the file."""

    kind: UserKind
    name: str
    image: Node | None = None
    via: FoundFile | None = None
    format: str | None = None
    """What it takes the file for."""


class Search:
    """One look at the surroundings of a chain, as they are now.

    `others` are further files of the task's own, which no more count as users than the chain's do.
    `top` is the path that the task names for the chain's newest layer, which may have been deleted.
    """

    def __init__(self, task: Task, chain: Chain, others: Iterable[File] = (), top: str | None = None) -> None:
        self._task = task
        self._chain = chain
        self._own = {file.identity: file for file in (*others, *chain.files)}
        self._overlays = {layer.identity for layer in chain.layers[:-1]}
        parts = {part for layer in chain.layers for part in layer.parts}
        files = [file for file in chain.layers if not file.is_block]
        folders = {file.folder for file in self._own.values() if not file.is_block and file not in parts}
        folders.update(paths.folder_of(file.name) for file in files)
        if top and not os.path.exists(top):
            folders.add(paths.folder_of(top))
        self._listing = Listing(task.scope, sorted(folders), paths.folder_of(top or chain.layers[0].name))
        self._graph = Graph(task)
        self._other_views: dict[Node, bool] = {}
        for file in self._own.values():
            self._graph.add_known(file.name)
        for candidate in self._listing.candidates:
            self._graph.add(candidate)
        for file in files:
            self._graph.add(Candidate(file.real, file.folder, must_be_read=False))
        self._graph.follow()
        if task.scope.merges:
            self._pass_over_left_behind(files)
        self._lost = [(node, lost) for node in self._graph.nodes for lost in node.lost if self._is_outside(node)]

    @property
    def folders(self) -> list[str]:
        return self._listing.folders

    @property
    def doubts(self) -> list[Doubt]:
        """What could not be read, and so may be a user of anything."""
        return self._listing.doubts + self._graph.doubts

    @property
    def damaged(self) -> list[Node]:
        return [node for node in self._graph.nodes if node.image.damage and self._is_outside(node)]

    def users_of(self, file: File) -> Iterator[User]:
        """Those that name the file themselves. See `with_descendants` for the rest."""
        for use in self._graph.uses_of(file.identity):
            if self._is_outside(use.user):
                kind = UserKind.OVERLAY if use.reference.is_parent else UserKind.DESCRIPTOR
                yield User(kind, use.user.file.name, use.user, use.target, use.reference.format)
            elif use.user.file.identity not in self._own:  # It is merged and left behind, but others may need it.
                further = filter(self._is_outside, self._graph.descendants(use.user))
                yield from (User(UserKind.MAYBE, node.file.name, node) for node in further)
        for node, reference in self._lost:
            if _may_lead_to(reference, file):
                yield User(UserKind.MAYBE, node.file.name, node)
        yield from self._other_names(file)

    def overlays_on(self, layer: File) -> list[User]:
        return [user for user in self.users_of(layer) if user.kind in (UserKind.OVERLAY, UserKind.MAYBE)]

    def all_resting_on(self, layer: File) -> list[str]:
        return [image.file.name for user in self.overlays_on(layer) for image in self.with_descendants(user)]

    def with_descendants(self, user: User) -> list[Node]:
        return list(filter(self._is_outside, self._graph.descendants(user.image))) if user.image else []

    def folders_of(self, layer: File) -> set[str]:
        """Those from which `layer` is opened and finds its parent. A new name for the parent must work from each."""
        nodes = filter(None, map(self._graph.node_at, self._graph.names_of(layer.identity)))
        working = (node for node in nodes if not self._is_outside(node) and self._parents_of(node))
        return {paths.folder_of(layer.name), *(node.file.folder for node in working)}

    def _pass_over_left_behind(self, layers: Sequence[File]) -> None:
        """A merge cannot delete a layer in another folder. Such a layer is no reason to refuse the next merge."""
        own_folder = paths.folder_of(self._chain.layers[0].name)
        for layer in layers:
            note = left_behind.read(layer.real) if self._graph.uses_of(layer.identity) else None
            if not note or not note.digests:
                continue
            for use in self._graph.uses_of(layer.identity):
                for node in self._graph.descendants(use.user):
                    if node.file.folder != own_folder and note.has(node.file.name):
                        self._task.scope.merged.add(node.file.identity)

    def _other_names(self, file: File) -> Iterator[User]:
        own_links, hard_links = _links_on_the_way(file), set()
        for name in self._graph.names_of(file.identity):
            node = self._graph.node_at(name)
            if not _is_same_name(name, file):
                hard_links.add(name.real)
            elif node and self._has_another_parent(node):
                yield User(UserKind.OTHER_VIEW, name.name, node)
            elif name.name != name.real and name.name not in own_links:
                yield User(UserKind.SYMLINK, name.name)
        yield from (User(UserKind.HARD_LINK, name) for name in sorted(hard_links))
        if file.links > len(hard_links) + 1:
            yield User(UserKind.HARD_LINK, f"a file in another folder (find it with find -samefile {file.real})")

    def _is_outside(self, node: Node) -> bool:
        if node.file.identity in self._task.scope.merged:
            return False
        own = self._own.get(node.file.identity)
        return not own or not _is_same_name(node.file, own) or self._has_another_parent(node)

    def _has_another_parent(self, node: Node) -> bool:
        """Anywhere down its chain, as that reads from the node's folder."""
        if node not in self._other_views:
            self._other_views[node] = any(map(self._rests_elsewhere, self._graph.ancestors(node)))
        return self._other_views[node]

    def _rests_elsewhere(self, node: Node) -> bool:
        is_overlay = node.file.identity in self._overlays
        return is_overlay and any(parent.identity not in self._own for parent in self._parents_of(node))

    @staticmethod
    def _parents_of(node: Node) -> Sequence[FoundFile]:
        return [use.target for use in node.uses if use.reference.is_parent]


def _is_same_name(target: FoundFile, file: File) -> bool:
    """Of one file: false for another hard link. A file with only one can still be met under two mounts."""
    if target.real == file.real or file.links == 1:
        return True
    has_same_name = os.path.basename(target.real) == os.path.basename(file.real)
    return has_same_name and os.path.samefile(os.path.dirname(target.real), file.folder)


def _links_on_the_way(file: File) -> set[str]:
    """Those by which the task itself has reached the file."""
    links, name = set(), file.name
    for _step in range(_MOST_LINKS):
        if not os.path.islink(name):
            break
        links.add(name := os.path.join(paths.folder_of(name), os.path.basename(name)))
        name = os.path.join(os.path.dirname(name), os.readlink(name))
    return links


def _may_lead_to(reference: FileReference, file: File) -> bool:
    """For one that leads to nothing from beside its image."""
    if not reference.names:  # Only a VHD rests on a VHD, and only a VHDX on a VHDX.
        marks = file.read(0, 8) + file.read(max(file.length - 512, 0), 9)
        return (b"vhdxfile" if reference.format == "vhdx" else b"conectix") in marks
    name = reference.names[0]
    if not reference.from_cwd or os.path.isabs(name):
        return False
    ending = "/" + "/".join(step for step in os.path.normpath(name).split("/") if step != "..")
    return file.name.endswith(ending) or file.real.endswith(ending)
