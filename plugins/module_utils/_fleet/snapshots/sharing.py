"""Which layers of a disk anything but its domain relies on."""

from __future__ import annotations

import os
from collections.abc import Collection
from typing import NamedTuple

from ..._host.session.session import Session
from ..._host.storage import locks
from ..._host.storage.files import File
from ..._host.users.search import Search, User, UserKind
from ..libvirt import users
from .context import Context
from .forest import Forest, Layer
from .tree import SnapshotTree


class Sharing(NamedTuple):
    """Both are by a layer's key.

    shared     why it must stay exactly as it is
    leftovers  an overlay on it that is no clone, since it was left by a merge that another tool made
    """

    shared: dict[object, str]
    leftovers: dict[object, str]


def find(context: Context, tree: SnapshotTree, forest: Forest, going: Collection[Layer]) -> Sharing:
    """`going` are layers of stale snapshots that are to be deleted."""
    sharing = Sharing({}, {})
    if not forest.main:
        return sharing
    layers = {layer.key: layer for chain in (forest.main, *forest.states.values(), going) for layer in chain}
    own_snapshots = {users.snapshot_as_user(context.domain, name) for name in tree.by_name}
    dead = {layer.key for chains in forest.dead.values() for chain in chains for layer in chain}
    # What the domain's snapshots name is the domain's own, or it would hide a clone that uses the same layer.
    used = users.find(context.task, context.domain, forest.target, forest.main[0].path, {*layers, *dead})
    for key in layers.keys() & used.keys():
        if used[key] not in own_snapshots:
            sharing.shared[key] = f"{used[key]} uses it"
    _search_folders(context, forest, layers, dead, sharing)
    for chain in forest.chains():
        for upper, lower in zip(chain, chain[1:]):
            if upper.key in sharing.shared and lower.key not in sharing.shared:
                sharing.shared[lower.key] = f"{upper.path} rests on it, and is shared"
    return sharing


def _search_folders(
    context: Context, forest: Forest, layers: dict[object, Layer], dead: Collection[object], sharing: Sharing
) -> None:
    top = forest.image(forest.main[0])
    context.task.scope.merges = True
    with context.task.step(rehearsal=True) as step:
        chain = step.open(top, locks.NONE)
        Session(step.sandbox).survey(chain, top.format)
        in_chain = {file.identity for file in chain.layers}
        others = [step.keep_open(File.alone(layer.path)) for key, layer in layers.items() if key not in in_chain]
        search = Search(step, chain, others)
        for file in (*chain.layers, *others):
            if file.is_write_protected or file.is_immutable:
                sharing.shared.setdefault(file.identity, "it is protected from writing")
            for user in search.users_of(file):
                if user.kind is UserKind.SYMLINK:
                    continue  # It reads whatever the file does, and only stands in the way of its deletion.
                if _is_leftover(search, user, file, dead):
                    sharing.leftovers.setdefault(file.identity, user.name)
                else:
                    sharing.shared.setdefault(file.identity, f"{user.name} uses it")


def _is_leftover(search: Search, user: User, layer: File, dead: Collection[object]) -> bool:
    """A clone is written after its parent. An overlay that was committed is not."""
    if user.kind is not UserKind.OVERLAY or layer.is_block:
        return False
    written = os.fstat(layer.fd).st_mtime_ns
    images = [node.file for node in search.with_descendants(user)]
    return all(image.identity in dead or os.stat(image.name).st_mtime_ns < written for image in images)
