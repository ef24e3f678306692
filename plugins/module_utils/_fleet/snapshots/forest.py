"""All layers of one disk: its chain, and the chains of its snapshots, which may branch off it."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..._host.session.describe import Describer, LayerInfo
from ..._host.storage.chain import ImageSpec
from ..._host.task.params import checked_format
from ..._protocol.errors import Code, DiskError
from ..._protocol.wire import Format
from ..keys import key_of
from ..libvirt.disks import XmlDisk
from ..libvirt.domain_chain import DomainChain
from .context import Context
from .tree import SnapshotTree


class Layer(NamedTuple):
    path: str
    key: object
    format: Format
    size: int
    qemu_can_merge: bool
    has_internal_snapshots: bool = False

    @staticmethod
    def of(info: LayerInfo) -> Layer:
        image = info.image
        qemu_can_merge = image.format in ("qcow2", "raw") and not image.details.get("data_file")
        return Layer(
            info.path, key_of(info.path), image.format, image.virtual_size, qemu_can_merge, bool(image.snapshots)
        )


class Forest(NamedTuple):
    """Each chain is newest first.

    main         the chain that the domain uses. It is empty if the domain no longer has the disk.
    states       the chain of each snapshot that can be reverted to
    unsound      why each of the others cannot
    dead         for the stale ones among them: the chains of the files that they name outside `main`
    spoiled_by   for a stale one on a side branch: the stale one in `main` by which alone that can be told
    unreachable  those that may only lie on a filesystem which is not mounted
    """

    target: str
    main: list[Layer]
    states: dict[str, list[Layer]]
    unsound: dict[str, DiskError]
    dead: dict[str, list[list[Layer]]]
    spoiled_by: dict[str, str]
    unreachable: list[str]
    allowed_paths: Sequence[str]

    def image(self, layer: Layer) -> ImageSpec:
        return ImageSpec(layer.path, layer.format, self.allowed_paths)

    def chains(self) -> Iterator[list[Layer]]:
        yield self.main
        yield from self.states.values()
        for chains in self.dead.values():
            yield from chains

    def index_of(self, layer: Layer) -> int | None:
        """In `main`."""
        return next((index for index, each in enumerate(self.main) if each.key == layer.key), None)

    def is_attached(self, chain: Sequence[Layer]) -> bool:
        """Whether it meets `main` in a snapshot's state. A template that both rest on does not make them one disk."""
        states = {state[0].key for state in self.states.values()}
        return not states.intersection(layer.key for layer in self.main).isdisjoint(layer.key for layer in chain)


def read_all(context: Context, tree: SnapshotTree, also: Sequence[str] = ()) -> dict[str, Forest]:
    """Of each disk that any snapshot has frozen, and of the targets `also`."""
    disks, forests = context.disks(), {}
    frozen = (target for snapshot in tree.by_name.values() for target in snapshot.states)
    for target in dict.fromkeys([*frozen, *also]):
        disk, chain = disks.get(target), None
        if disk and not disk.reason_for_no_snapshot():
            chain = context.chain(disk, tree.paths())
            context.require_settled(chain)
        forests[target] = _read(context, tree, target, chain)
    return forests


def _read(context: Context, tree: SnapshotTree, target: str, chain: DomainChain | None) -> Forest:
    allowed = [*context.merge.allowed_paths, *tree.paths(), *(chain.options.image.allowed_paths if chain else ())]
    forest = Forest(target, [Layer.of(info) for info in chain.layers] if chain else [], {}, {}, {}, {}, [], allowed)
    stale = {each.name: each for each in chain.stale_snapshots} if chain else {}
    indexes = {layer.key: index for index, layer in enumerate(forest.main)}
    for name, snapshot in tree.by_name.items():
        state = snapshot.states.get(target)
        if not state:
            continue
        if name in stale:
            forest.unsound[name] = DiskError(Code.CORRUPT, stale[name].advice)
            outside = (path for path in (*snapshot.overlays[target], state.path) if key_of(path) not in indexes)
            forest.dead[name] = list(filter(None, (_chain_if_readable(context, forest, path) for path in outside)))
        elif key_of(state.path) in indexes:
            forest.states[name] = forest.main[indexes[key_of(state.path)] :]
        else:
            _add_branch(context, tree, forest, name, state)
    overwritten = {key_of(tree.by_name[name].states[target].path): name for name in stale if name in forest.dead}
    _mark_spoiled_branches(forest, {key: name for key, name in overwritten.items() if key in indexes})
    return forest


def _add_branch(context: Context, tree: SnapshotTree, forest: Forest, name: str, state: XmlDisk) -> None:
    try:
        image = ImageSpec(state.path, checked_format(state.format, "format"), forest.allowed_paths)
        forest.states[name] = _chain_of(context, image)
    except DiskError as error:
        if error.code not in (Code.NOT_FOUND, Code.CORRUPT):
            raise
        forest.unsound[name] = DiskError(error.code, f"The snapshot {name!r} cannot be read. {error.msg}")
        if error.code is Code.NOT_FOUND and any(not os.path.isdir(os.path.dirname(path)) for path in tree.paths()):
            forest.unreachable.append(name)


def _mark_spoiled_branches(forest: Forest, overwritten: dict[object, str]) -> None:
    """`overwritten` are the states of stale snapshots. libvirt commits into a layer although a branch rests on it."""
    for name, chain in list(forest.states.items()):
        if not forest.main or forest.index_of(chain[0]) is not None:
            continue
        changed = [layer for layer in chain if layer.key in overwritten or layer.key == forest.main[0].key]
        if not changed:
            continue
        del forest.states[name]
        forest.dead[name] = [chain]
        forest.unsound[name] = DiskError(
            Code.CORRUPT,
            f"The snapshot {name!r} is stale: it rests on {changed[0].path}, which has been written since, as by virsh "
            "blockcommit. Delete it.",
        )
        if changed[0].key in overwritten:
            forest.spoiled_by[name] = overwritten[changed[0].key]


def _chain_if_readable(context: Context, forest: Forest, path: str) -> list[Layer]:
    if not os.path.exists(path):
        return []
    try:
        return _chain_of(context, ImageSpec(path, None, forest.allowed_paths))
    except DiskError as error:
        if error.code in (Code.SANDBOX_UNAVAILABLE, Code.IO_ERROR):
            raise
        return []


def _chain_of(context: Context, image: ImageSpec) -> list[Layer]:
    return [Layer.of(info) for info in Describer(context.task).whole(image.path, image.format, image.policy())]
