"""The engine for a chain that nobody has open. The sandbox plans, and the host applies the patches."""

from __future__ import annotations

from ..._protocol.changes import FinishOutcome, FinishRequest
from ..session.plan import Plan
from ..storage import locks
from ..task.task import Task
from .commit_plan import CommitPlan, CommitRules, FoldersOf, lock_for_writing
from .engine import Forecast
from .journal_writer import JournalWriter
from .locked_chain import LockedChain, MergeRange


class OfflineEngine:
    """See `MergeEngine`."""

    lock = locks.WRITER
    _commit: CommitPlan

    def __init__(self, task: Task) -> None:
        self._task = task

    def prepare(self, span: MergeRange, rules: CommitRules, folders_of: FoldersOf) -> Forecast:
        lock_for_writing(span, rules)
        self._commit = CommitPlan(self._task, span, rules, folders_of)
        plan = self._commit.plan
        plan.lock()
        return Forecast(plan, plan.required_size(span.base_layer), has_work=bool(plan.writes))

    def begin(self, journal: JournalWriter) -> None:
        """It has nothing to record."""

    def copy(self) -> None:
        self._commit.absorb()

    def switch(self) -> None:
        self._commit.link()

    def tidy_up(self, chain: LockedChain, child: int) -> None:
        layer = chain.layers[child]
        layer.lock(locks.WRITER)
        self._task.require_no_unfinished_merge(layer)
        plan = Plan(self._task, chain.chain, chain.format, FinishRequest(child), FinishOutcome, writable=[layer])
        plan.perform("finalize")
