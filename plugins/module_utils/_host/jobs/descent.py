"""What image_commit and image_merge share: choosing layers, and planning their way down into the base."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence

from ..._protocol.errors import Code, DiskError
from .. import locks, paths
from ..files import File
from ..journal import Journal
from ..plan import Plan
from ..session import Session
from ..task import Result, Task
from . import info

_RESULT = {
    "bytes_committed": int,
    "bytes_zeroed": int,
    "new_bitmaps": [str],
    "bitmaps_dropped": [str],
    "warnings": [str],
}


def finished_base(task: Task) -> Result | None:
    """If `path` is gone and the base that the task names is there: that base's image_info entry, as far as it goes."""
    path, base = task.path("path"), task.path("base")
    if not path or not base or os.path.exists(path) or not os.path.exists(base):
        return None
    task.sync_folders()
    return info.describe_in_part(task, base, task.policy(path, [base]), None, backing_chain=True)[0]


class Descent:
    """The chain of `path`, open and locked. If the merge in `record` has deleted `path`, the chain of its base."""

    def __init__(self, task: Task, record: Journal | None = None) -> None:
        self._task = task
        self.chain = task.open(locks.WRITER, record.base if record else None)
        self.layers = self.chain.layers
        self.folder = paths.folder_of(task.path("path") or "")
        surveyed = Session(task.sandbox).survey(self.chain, record.base_format if record else task.format())
        self.formats: list[str] = [layer["format"] for layer in surveyed]
        self._references: list[str] = [layer["backing_file"] for layer in surveyed]

    def named(self, option: str) -> int | None:
        """The place of the layer that an option names."""
        path = self._task.path(option)
        if path is None:
            return None
        place = self.chain.place_of(path)
        if place is None and not os.path.exists(path):
            raise DiskError(Code.NOT_FOUND, f"The {option} {path} does not exist.")
        if place is None:
            raise DiskError(
                Code.INVALID_ARGUMENT, f"The {option} {path} is not in the chain {' > '.join(self.names())}."
            )
        return place

    def names(self) -> list[str]:
        return [layer.name for layer in self.layers]

    def is_ours(self, place: int) -> bool:
        """Only a layer that the task names, or one in the folder of `path`, is ever written or deleted."""
        layer = self.layers[place]
        is_named = any(
            path and self.chain.place_of(path) == place for path in map(self._task.path, ("path", "top", "base"))
        )
        return is_named or (layer.folder == self.folder and not layer.is_block and not self.layers[0].is_block)

    def plan(
        self,
        top: int,
        base: int,
        fate: str,
        lost: Sequence[int],
        bitmaps: Result | None = None,
        *,
        resumes: bool = False,
    ) -> Plan:
        """See `Commit` for `fate` and `bitmaps`. `lost` are the layers that cannot be opened afterwards."""
        if base <= top:
            raise DiskError(
                Code.INVALID_ARGUMENT, f"The base {self.layers[base].name} is not below {self.layers[top].name}."
            )
        relinked = top if fate == "empty" else top - 1 if fate == "drop" and top else None
        # In some formats the base's child has to be told that its parent is about to change.
        written = [place for place in (base, base - 1, relinked) if place is not None and self.is_ours(place)]
        if not self.is_ours(base):
            raise DiskError(
                Code.NOT_ALLOWED,
                f"{self.layers[base].name} is outside the folder of {self.layers[0].name}, "
                "so other images may rest on it. To write to it all the same, name it in base.",
            )
        self.layers[base].require_unprotected()
        for place in lost:
            self.layers[place].lock(locks.WRITER)
            self._task.require_legal(self.layers[place])
        request = {
            "change": "commit",
            "top": top,
            "base": base,
            "fate": fate,
            "steps": ["absorb", "link"],
            "lost": list(lost),
            "bitmaps": bitmaps,
            "takes_over": bitmaps is not None and not top and not resumes,
            "link": None if relinked is None else self._link(relinked, base),
            "ignore_snapshots": self._task.options["ignore_snapshots"],
        }
        targets, resumed = [self.layers[place] for place in written], self.layers[base] if resumes else None
        above = [self.layers[place] for place in range(top) if self.is_ours(place)]  # They may have to drop a bitmap.
        plan = Plan(self._task, self.chain, targets, request, _RESULT, resumed=resumed, if_needed=above)
        self._task.warnings += plan.result["warnings"]
        return plan

    def deletable(self, places: Iterable[int]) -> list[File]:
        """Those of these layers that may be deleted. Block devices never are."""
        layers = [self.layers[place] for place in places if self.is_ours(place) and not self.layers[place].is_block]
        for file in files_of(layers):
            file.lock(locks.WRITER)
            file.require_deletable()
        return layers

    def sync(self) -> None:
        for file in [] if self._task.check_mode else self.chain.files:
            file.sync()

    def _link(self, child: int, base: int) -> str:
        reference = self._references[child]
        if base == child + 1:
            return reference
        return paths.reference_to(
            self.layers[base].name, self.layers[child].name, relative=not os.path.isabs(reference)
        )


def files_of(layers: Iterable[File]) -> list[File]:
    """Each layer, and those of its parts that lie beside it."""
    return [
        file for layer in layers for file in (layer, *layer.parts) if file.folder == layer.folder and not file.is_block
    ]
