"""What the merge flow leaves to others: moving the data, finding room for it, and telling whoever uses the chain."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple, Protocol

from ..._protocol.changes import CommitOutcome
from ..session.plan import Plan
from ..storage import locks
from ..storage.files import File
from ..storage.journal import LiveRecord
from .commit_plan import CommitRules, FoldersOf
from .journal_writer import JournalWriter
from .locked_chain import LockedChain, MergeRange


class Forecast(NamedTuple):
    """`plan` is the rehearsal that the guards judge, whoever is to perform it. The base needs `required_size`."""

    plan: Plan[CommitOutcome]
    required_size: int
    has_work: bool


class MergeEngine(Protocol):
    @property
    def lock(self) -> locks.Mode:
        """What the flow takes on the chain when it opens it."""

    def prepare(self, span: MergeRange, rules: CommitRules, folders_of: FoldersOf) -> Forecast:
        """Raise every refusal of the engine's own, and change nothing. It is asked again if the base is extended."""

    def begin(self, journal: JournalWriter) -> None:
        """Before anything is retired. An engine that keeps a record of its own in the journal starts it here."""

    def copy(self) -> None:
        """Make the base hold the range's data, durably. The chain must read as before if this is interrupted."""

    def switch(self) -> None:
        """Take the range out of the chain, in one atomic step."""

    def tidy_up(self, chain: LockedChain, child: int) -> None:
        """After an earlier run's `switch`, which may have taken effect without getting to its end."""


class Storage(Protocol):
    def make_room(self, span: MergeRange, required_size: int) -> int:
        """Extend the base if it is too short and can be extended. Returns by how much."""

    def is_disposable(self, device: File) -> bool:
        """Whether a device is to be deleted once it is merged."""

    def dispose(self, device: File) -> None:
        """It closes the device first."""


class Owner(Protocol):
    """Whoever keeps a record of the chain besides its images, as libvirt does. It goes by that until `reconcile`."""

    def has_begun(self, live: LiveRecord) -> bool:
        """Whether a live merge is of this very disk."""

    def retire(self, bitmaps_dropped: Collection[str]) -> None:
        """Drop the snapshots and checkpoints that the merge voids. This is called in check mode too."""

    def reconcile(self, bitmaps_dropped: Collection[str]) -> None:
        """Forget the merged layers. Raises if they must not be deleted after all."""
