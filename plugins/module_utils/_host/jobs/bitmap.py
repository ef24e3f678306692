"""image_bitmap."""

from __future__ import annotations

from typing import NamedTuple, get_args

from ..._protocol.changes import BitmapOutcome, BitmapRequest, BitmapState, PersistentBitmap
from ..._protocol.errors import Code, DiskError
from ..session.plan import plan_for_top
from ..storage import locks
from ..storage.chain import ImageSpec
from ..task.params import Params
from ..task.results import Diff
from ..task.task import Task
from ..users import dependents


class BitmapOptions(NamedTuple):
    image: ImageSpec
    request: BitmapRequest


def read_options(params: Params) -> BitmapOptions:
    state: BitmapState = params.choice("state", get_args(BitmapState))
    name, enabled, granularity = params.text("name"), params.optional_flag("enabled"), params.size("granularity")
    if "\0" in name or (not name and state == "present"):
        raise DiskError(Code.INVALID_ARGUMENT, f"name: {name!r} is not a name for a bitmap.")
    if state == "absent" and (enabled is not None or granularity is not None):
        raise DiskError(Code.INVALID_ARGUMENT, "enabled and granularity need state: present.")
    return BitmapOptions(params.image(), BitmapRequest(name, state, enabled, granularity))


class BitmapResult(NamedTuple):
    bitmaps: list[PersistentBitmap]
    diff: Diff


def run(task: Task, options: BitmapOptions) -> BitmapResult:
    chain = task.open(options.image, locks.WRITER)
    image = chain.layers[0]
    plan = plan_for_top(task, chain, options.image.format, options.request, BitmapOutcome)
    old = plan.outcome.old_bitmap
    new = next((bitmap for bitmap in plan.outcome.bitmaps if bitmap.name == options.request.name), None)
    impact = dependents.Impact(chain, plan)
    if old and not new:
        impact = impact._replace(changed=[image], removed_bitmap=old.name)
    dependents.require_none(task, impact)
    plan.perform()
    diff = Diff({"path": image.name, "bitmap": old}, {"path": image.name, "bitmap": new})
    return BitmapResult(plan.outcome.bitmaps, diff)
