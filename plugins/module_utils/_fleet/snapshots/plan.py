"""What deleting some snapshots does to the layers of one disk. It reads nothing and writes nothing.

A snapshot's state is a layer. Once the snapshot is gone that layer is *freed*, and neighbours are handled together, so
that no byte moves twice.

A freed layer has on it                        Action
nothing that stays                             Delete it.
one layer of the domain's chain                Merge that down into it.
the same, but it is shared or cannot take it   Pull it up into that layer.
one layer of a side branch                     Pull it up.
one layer that is shared                       Leave both: only the snapshot's name goes.
several layers                                 Refuse, since a branch starts there.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import NamedTuple

from ..._protocol.errors import Code, DiskError
from ..keys import key_of
from .forest import Forest, Layer
from .record import Span
from .sharing import Sharing

PRESENT = "/present"
"""The layers that a revert leaves pass for a snapshot of this name, which no real one can have."""


class Means(NamedTuple):
    """How the domain's chain can be changed: under its guest, or cold, or for the reason `obstacle` not at all."""

    is_live: bool
    obstacle: DiskError | None
    may_hold_guest: bool
    ignore_snapshots: bool


class DiskPlan(NamedTuple):
    """It holds only if nothing is `blocked`. Otherwise plan again without those, which are layers by their key."""

    merges: list[Span]
    pulls: list[Span]
    unneeded: list[Layer]
    blocked: dict[object, DiskError]
    notes: list[str]


class Planner:
    """`doomed` are the snapshots to delete, and `released` the states of those that an interrupted task has deleted."""

    def __init__(
        self, forest: Forest, sharing: Sharing, means: Means, doomed: Collection[str], released: Collection[object]
    ) -> None:
        self._forest = forest
        self._sharing = sharing
        self._means = means
        self._kept = {name: chain for name, chain in forest.states.items() if name not in doomed}
        self._doomed = {name: chain for name, chain in forest.states.items() if name in doomed}
        self._tips = [forest.main, *self._kept.values()]
        self._children: dict[object, dict[object, Layer]] = defaultdict(dict)
        for chain in self._tips:
            for upper, lower in zip(chain, chain[1:]):
                self._children[lower.key][upper.key] = upper
        attached = (chain[0].key for chain in self._doomed.values() if forest.is_attached(chain))
        self._freed = {*attached, *released} - {chain[0].key for chain in self._tips if chain}
        self._plan = DiskPlan([], [], [], {}, [])

    def plan(self) -> DiskPlan:
        needed = {layer.key for chain in self._tips for layer in chain}
        for name, chain in self._doomed.items():
            if not self._forest.is_attached(chain):
                self._plan.notes.append(self._note_of_detached(name, chain[0]))
                continue
            own = [layer for layer in chain if layer.key not in needed]
            if refusal := self._refusal_to_drop(own):
                self._plan.blocked[chain[0].key] = refusal
            else:
                self._drop(own)
        for top, freed in self._runs():
            self._join(top, freed)
        return self._plan

    def _runs(self) -> Iterator[tuple[Layer, list[Layer]]]:
        """Each layer that stays, with the freed ones just below it."""
        seen = set()
        for chain in self._tips:
            for index, layer in enumerate(chain):
                if layer.key in self._freed or layer.key in seen:
                    continue
                seen.add(layer.key)
                end = index + 1
                while end < len(chain) and chain[end].key in self._freed:
                    end += 1
                if end > index + 1:
                    yield layer, chain[index + 1 : end]

    def _join(self, top: Layer, freed: list[Layer]) -> None:
        plan, shared = self._plan, self._sharing.shared
        forks = [layer for layer in freed if len(self._children[layer.key]) > 1]
        if forks:
            plan.blocked.update((layer.key, self._refusal_of_fork(layer)) for layer in forks)
        elif top.key in shared:
            plan.notes.append(f"{freed[0].path} stays in the chain, as {top.path} is shared: {shared[top.key]}.")
        elif self._forest.index_of(top) is None:
            self._pull(top, freed)
        elif self._means.obstacle:
            plan.blocked.update((layer.key, self._means.obstacle) for layer in freed)
        elif hindrance := self._hindrance_to_merge(top, freed):
            self._pull_if_possible(top, freed, *hindrance)
        else:
            self._merge_if_possible(top, freed)

    def _hindrance_to_merge(self, top: Layer, freed: list[Layer]) -> tuple[Layer, str] | None:
        """The layer that is in the way, and why. The rest of the run may do without it."""
        base = freed[-1]
        if base.key in self._sharing.shared:
            return base, f"{base.path} must not change ({self._sharing.shared[base.key]})"
        if base.size > top.size:
            return base, f"{base.path} is larger than the disk has been since"
        if len(self._children[top.key]) > 1:
            return freed[0], f"a side branch rests on {top.path}"
        return None

    def _merge_if_possible(self, top: Layer, freed: list[Layer]) -> None:
        layers = [*self._children[top.key].values(), top, *freed]
        leftovers = [layer for layer in (top, *freed) if layer.key in self._sharing.leftovers]
        foreign = [layer for layer in layers if not layer.qemu_can_merge]
        if leftovers:
            self._plan.blocked[freed[-1].key] = DiskError(
                Code.HAS_DEPENDENTS,
                f"{self._sharing.leftovers[leftovers[0].key]} still rests on {leftovers[0].path}, which was written "
                "after it, as by virsh blockcommit. Delete that file if it was committed. If it was not, it holds "
                "writes that the domain no longer sees: move it away.",
            )
        elif self._means.is_live and foreign:
            self._plan.blocked[freed[-1].key] = _waits(f"{foreign[0].path} is neither plain qcow2 nor raw")
        else:
            self._plan.merges.append(self._span(top, freed))

    def _pull_if_possible(self, top: Layer, freed: list[Layer], hindrance: Layer, reason: str) -> None:
        """libvirt can pull only into the active layer, and the guest has to be held for a moment afterwards."""
        can_be_live = self._forest.index_of(top) == 0 and top.qemu_can_merge and self._means.may_hold_guest
        if self._means.is_live and not can_be_live:
            self._plan.blocked[hindrance.key] = _waits(f"{reason}, so its data has to go up into {top.path}")
        else:
            self._pull(top, freed)

    def _pull(self, top: Layer, freed: list[Layer]) -> None:
        for layer in freed:
            if refusal := self._refusal_to_drop([layer]):
                self._plan.blocked[layer.key] = refusal
        self._plan.pulls.append(self._span(top, freed))
        self._drop(freed)

    def _refusal_to_drop(self, layers: list[Layer]) -> DiskError | None:
        for layer in layers:
            is_kept = layer.key in self._sharing.shared
            if layer.has_internal_snapshots and not is_kept and not self._means.ignore_snapshots:
                return DiskError(
                    Code.WOULD_LOSE_DATA,
                    f"{layer.path} would be deleted, and has internal snapshots. Delete those first, or set "
                    "ignore_snapshots: true to give them up.",
                )
        return None

    def _note_of_detached(self, name: str, state: Layer) -> str:
        if name == PRESENT:
            return f"{state.path} has nothing to do with the snapshot. The domain leaves it, and it stays as it is."
        return (
            f"The domain no longer has the disk that was {self._forest.target} in the snapshot {name!r}, or it is one "
            f"that snapshots leave out, so {state.path} stays as it is."
        )

    def _drop(self, layers: list[Layer]) -> None:
        for layer in layers:
            if reason := self._sharing.shared.get(layer.key):
                self._plan.notes.append(f"The domain no longer needs {layer.path}, but it stays: {reason}.")
            elif layer not in self._plan.unneeded:
                self._plan.unneeded.append(layer)

    def _span(self, top: Layer, freed: list[Layer]) -> Span:
        keys = {layer.key for layer in freed}
        snapshots = [name for name, chain in self._doomed.items() if chain[0].key in keys]
        return Span(
            self._forest.target, top.path, [layer.path for layer in freed], snapshots, top.format, freed[0].format
        )

    def _refusal_of_fork(self, layer: Layer) -> DiskError:
        branches = [
            name
            for name, chain in self._kept.items()
            if self._forest.index_of(chain[0]) is None and any(each.key == layer.key for each in chain)
        ]
        return DiskError(
            Code.HAS_DEPENDENTS,
            f"A side branch starts at {layer.path}, as a revert leaves one. Delete its snapshots first: "
            f"{', '.join(branches)}.",
        )


def keys_of(spans: Collection[Span], target: str) -> set[object]:
    """Of their freed layers."""
    return {key_of(path) for span in spans if span.target == target for path in span.freed}


def _waits(reason: str) -> DiskError:
    return DiskError(
        Code.IN_USE, f"That waits until the domain is off, since {reason}. Shut it down, or set if_running: restart."
    )
