"""image_snapshot."""

from __future__ import annotations

import time
from typing import NamedTuple, get_args

from ..._protocol.changes import InternalSnapshot, SnapshotOutcome, SnapshotRequest, SnapshotState
from ..._protocol.errors import Code, DiskError
from ..session.plan import plan_for_top
from ..storage import locks
from ..storage.chain import ImageSpec
from ..task.params import Params
from ..task.results import Diff
from ..task.task import Task
from ..users import dependents
from .resize import warning_of_uneven


class SnapshotOptions(NamedTuple):
    image: ImageSpec
    request: SnapshotRequest


def read_options(params: Params) -> SnapshotOptions:
    state: SnapshotState = params.choice("state", get_args(SnapshotState))
    name, id, discard_data = params.text("name"), params.optional_text("id"), params.flag("discard_data")
    if "\0" in name or (not name and state == "present"):  # Other tools do make snapshots without a name.
        raise DiskError(Code.INVALID_ARGUMENT, f"name: {name!r} is not a name for an internal snapshot.")
    if id is not None and state == "present":
        raise DiskError(Code.INVALID_ARGUMENT, "id needs state: absent or reverted. A new snapshot gets the next one.")
    if discard_data and state != "reverted":
        raise DiskError(Code.INVALID_ARGUMENT, "discard_data needs state: reverted.")
    return SnapshotOptions(params.image(), SnapshotRequest(name, id, state, discard_data, time.time_ns()))


class SnapshotResult(NamedTuple):
    snapshots: list[InternalSnapshot]
    virtual_size: int
    diff: Diff


def run(task: Task, options: SnapshotOptions) -> SnapshotResult:
    chain = task.open(options.image, locks.WRITER)
    image = chain.layers[0]
    plan = plan_for_top(task, chain, options.image.format, options.request, SnapshotOutcome)
    outcome = plan.outcome
    dependents.require_none(task, dependents.Impact(chain, plan, changed=[image] if outcome.reverts else []))
    if outcome.uneven_bitmaps:
        task.warn(warning_of_uneven(outcome.uneven_bitmaps, image.name))
    plan.perform()
    names = [snapshot.name for snapshot in outcome.snapshots]
    before = {"path": image.name, "virtual_size": outcome.old_size, "snapshots": outcome.old_names}
    after = {"path": image.name, "virtual_size": outcome.new_size, "snapshots": names}
    if outcome.reverts:
        after["reverted_to"] = options.request.name
    return SnapshotResult(outcome.snapshots, outcome.new_size, Diff(before, after))
