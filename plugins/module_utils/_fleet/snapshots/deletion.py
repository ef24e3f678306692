"""Which of the snapshots that are due can be deleted, and what that takes on all disks together."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping
from typing import NamedTuple

from ..._host.merge import commit_plan
from ..._protocol.errors import Code, DiskError
from ..keys import key_of
from . import discard, sharing
from .context import Context
from .forest import Forest, Layer
from .plan import PRESENT, DiskPlan, Means, Planner, keys_of
from .record import PendingDeletion, Unneeded
from .tree import SnapshotTree


class Deletion(NamedTuple):
    """`blocked` says why each of the other snapshots stays. `kept` are files that may hold lost writes."""

    work: PendingDeletion
    blocked: dict[str, DiskError]
    kept: list[tuple[str, str]]
    notes: list[str]


class Survey:
    """It looks once at who shares what, and can then plan any deletion."""

    def __init__(
        self, context: Context, tree: SnapshotTree, forests: Mapping[str, Forest], due: Collection[str]
    ) -> None:
        self._context = context
        self._tree = tree
        self._committed = {target: self._find_committed(forest, due) for target, forest in forests.items()}
        self._sharing = {
            target: sharing.find(context, tree, forest, self._committed[target]) for target, forest in forests.items()
        }

    def plan(
        self, forests: Mapping[str, Forest], due: Collection[str], means: Means, earlier: PendingDeletion | None
    ) -> Deletion:
        """A snapshot goes on all disks or on none. `earlier` is what an interrupted task has left undone."""
        spans = [*earlier.merges, *earlier.pulls] if earlier else []
        released = {target: keys_of(spans, target) for target in forests}
        blocked = _held_back(forests, due)
        notes: list[str] = []
        while True:
            doomed = [name for name in due if name not in blocked]
            plans = {
                target: Planner(forest, self._sharing[target], means, doomed, released[target]).plan()
                for target, forest in forests.items()
            }
            if not any(plan.blocked for plan in plans.values()):
                break
            for target, plan in plans.items():
                for key, error in plan.blocked.items():
                    names = [name for name, chain in forests[target].states.items() if chain[0].key == key]
                    blocked.update(dict.fromkeys(names, error))
                    released[target].discard(key)
                    if not names:
                        notes.append(f"A layer of a deleted snapshot stays in the chain of {target}. {error.msg}")
        files = [*(earlier.files if earlier else ()), *self._files(forests, plans, doomed)]
        work = PendingDeletion(
            snapshots=doomed,
            merges=[span for plan in plans.values() for span in plan.merges],
            pulls=[span for plan in plans.values() for span in plan.pulls],
            files=list({file.path: file for file in reversed(files)}.values())[::-1],
        )
        deleted = {file.path for file in files}
        kept = [
            (target, layer.path)
            for target, forest in forests.items()
            for layer in _dead_layers(forest, doomed)
            if layer.path not in deleted
        ]
        return Deletion(work, blocked, kept, [*notes, *(note for plan in plans.values() for note in plan.notes)])

    def _files(self, forests: Mapping[str, Forest], plans: Mapping[str, DiskPlan], doomed: list[str]) -> list[Unneeded]:
        files = []
        for target, forest in forests.items():
            dead = [layer for layer in _dead_layers(forest, doomed) if layer in self._committed[target]]
            layers = [*plans[target].unneeded, *(each for each in dead if each.key not in self._sharing[target].shared)]
            depths = {layer.key: len(chain) - index for chain in forest.chains() for index, layer in enumerate(chain)}
            layers.sort(key=lambda layer: -depths[layer.key])
            files += [discard.entry(target, layer.path, layer.format) for layer in layers]
        memory = (self._tree.by_name[name].memory_file for name in doomed if name in self._tree.by_name)
        return [*files, *(discard.entry(None, path, None) for path in memory if path and os.path.isfile(path))]

    def _find_committed(self, forest: Forest, due: Collection[str]) -> list[Layer]:
        """The layers of stale snapshots that are due, if the chain is seen to hold all that they do."""
        staying = [name for name in forest.dead if name not in due]
        still_named = {layer.key for name in staying for chain in forest.dead[name] for layer in chain}
        still_named.update(layer.key for chain in forest.states.values() for layer in chain)
        committed: list[Layer] = []
        for chain in sorted((chain for name in due for chain in forest.dead.get(name, ())), key=len, reverse=True):
            outside = [layer for layer in chain if forest.index_of(layer) is None]
            if chain[0] in committed or len(outside) == len(chain):
                continue
            if commit_plan.adds_nothing(self._context.task, forest.image(chain[0]), chain[len(outside)].path):
                committed += [layer for layer in outside if layer.key not in still_named and layer not in committed]
        return committed


def _held_back(forests: Mapping[str, Forest], due: Collection[str]) -> dict[str, DiskError]:
    """For the sake of an unsound snapshot that is to stay."""
    blocked = {}
    for forest in forests.values():
        for branch, witness in forest.spoiled_by.items():
            if witness in due and branch not in due:
                blocked[witness] = DiskError(
                    Code.HAS_DEPENDENTS,
                    f"It is stale, and without it {branch!r} on its side branch would pass for good. Delete both.",
                )
        for name in set(forest.unreachable).difference(due):
            doubt = DiskError(
                Code.HAS_DEPENDENTS,
                f"{forest.unsound[name].msg} So it is not known what that rests on. Mount its folder, or delete it.",
            )
            blocked.update((each, doubt) for each in due if each in forest.states and each != PRESENT)
    return blocked


def _dead_layers(forest: Forest, doomed: Collection[str]) -> list[Layer]:
    """Those outside the chain that only these stale snapshots name."""
    needed = {layer.key for chain in (forest.main, *forest.states.values()) for layer in chain}
    for name, chains in forest.dead.items():
        if name not in doomed:
            needed.update(layer.key for chain in chains for layer in chain)
    layers = (layer for name in doomed for chain in forest.dead.get(name, ()) for layer in chain)
    return list({key_of(layer.path): layer for layer in layers if layer.key not in needed}.values())
