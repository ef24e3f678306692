"""image_amend."""

from __future__ import annotations

from typing import NamedTuple

from ..._protocol.changes import AmendableOptions, AmendOutcome, AmendRequest
from ..._protocol.errors import Code, DiskError
from ..session.plan import plan_for_top
from ..storage import locks
from ..storage.chain import ImageSpec
from ..task.params import Params
from ..task.results import Diff
from ..task.task import Task
from ..users import dependents


class AmendOptions(NamedTuple):
    image: ImageSpec
    request: AmendRequest


def read_options(params: Params) -> AmendOptions:
    values = params.mapping("options")
    if all(value is None for value in values.values()):
        raise DiskError(Code.INVALID_ARGUMENT, "options is empty. Set compat, lazy_refcounts or refcount_bits.")
    return AmendOptions(params.image(), AmendRequest(values))


class AmendResult(NamedTuple):
    options: AmendableOptions
    diff: Diff


def run(task: Task, options: AmendOptions) -> AmendResult:
    chain = task.open(options.image, locks.WRITER)
    plan = plan_for_top(task, chain, options.image.format, options.request, AmendOutcome)
    dependents.require_none(task, dependents.Impact(chain, plan))
    plan.perform()
    before, after = ({"path": chain.layers[0].name, **each._asdict()} for each in plan.outcome)
    return AmendResult(plan.outcome.new_options, Diff(before, after))
