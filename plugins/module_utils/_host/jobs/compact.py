"""image_compact."""

from __future__ import annotations

from typing import NamedTuple

from ..._protocol.compaction import CompactOutcome, CompactRequest
from ..._protocol.errors import Code, DiskError
from ..._protocol.units import MAX_SIZE
from ..._protocol.wire import Format
from ..session.plan import plan_for_top
from ..session.session import Session
from ..storage import holes, locks, space
from ..storage.chain import ImageSpec
from ..task.params import Params
from ..task.results import Diff
from ..task.task import Task
from ..users import dependents


def read_options(params: Params) -> ImageSpec:
    return params.image()


class CompactResult(NamedTuple):
    format: Format
    bytes_freed: int
    old_file_size: int
    new_file_size: int
    image_end_offset: int
    diff: Diff


def run(task: Task, spec: ImageSpec) -> CompactResult:
    chain = task.open(spec, locks.WRITER)
    Session(task.sandbox).survey(chain, spec.format)
    image = chain.layers[0]
    data = image.parts[0] if image.parts else image
    free = MAX_SIZE if image.is_block else min(space.free_in(image.folder, without_reserve=True), MAX_SIZE)
    request = CompactRequest(free, holes.block_size(data), holes.has_reserved_space(data))
    plan = plan_for_top(task, chain, spec.format, request, CompactOutcome)
    outcome = plan.outcome
    dependents.require_none(task, dependents.Impact(chain, plan))
    if outcome.needs_holes and not task.check_mode and not holes.can_punch(data):
        raise DiskError(
            Code.UNSUPPORTED,
            f"{data.name} is on a filesystem that cannot punch holes. Repack {image.name} with image_convert: give it "
            "as both path and dest, with force: true.",
        )
    old_length, new_length = image.length, plan.length_after(image)
    plan.perform(part=request._replace(only_within=outcome.found))
    freed = outcome.bytes_freed if plan.writes else 0
    diff = Diff(
        {"path": image.name, "file_size": old_length},
        {"path": image.name, "file_size": new_length, "bytes_freed": freed},
    )
    return CompactResult(outcome.format, freed, old_length, new_length, outcome.used_length, diff)
