"""image_check. Only `path` is ever repaired: other images may rest on the layers below it."""

from __future__ import annotations

import contextlib
from typing import Literal, NamedTuple, get_args

from ..._protocol.changes import CheckOutcome, CheckReport, CheckRequest, Repair
from ..._protocol.errors import Code, DiskError
from ..._protocol.wire import WRITABLE_FORMATS
from ..session.describe import Describer, LayerInfo
from ..session.plan import Plan, plan_for_top
from ..storage import locks
from ..storage.chain import Chain, ImageSpec
from ..task.params import Params
from ..task.results import Diff, failure
from ..task.task import Task

_PROBLEMS_LISTED = 100

_BEYOND_REPAIR = "This is beyond repair: restore it from a copy."


class CheckOptions(NamedTuple):
    """The `ancestors` are passed over, or only opened to see that they are there, or checked too."""

    image: ImageSpec
    repair: Repair = "none"
    ancestors: Literal["ignore", "open", "check"] = "ignore"


def read_options(params: Params) -> CheckOptions:
    repair: Repair = params.choice("repair", get_args(Repair))
    return CheckOptions(params.image(), repair, "check" if params.flag("chain") else "open")


class CheckedLayer(NamedTuple):
    """`error` is what fails the task."""

    path: str
    format: str | None
    report: CheckReport
    error: DiskError | None

    def with_problem(self, error: DiskError) -> CheckedLayer:
        report = self.report._replace(problems=[*self.report.problems, error.msg])
        return self._replace(report=report, error=self.error or error)

    def as_result(self) -> dict[str, object]:
        return {"path": self.path, "format": self.format, **self.report._asdict(), "clean": not self.report.problems}


class CheckResult(NamedTuple):
    clean: bool
    problems: list[str]
    corruptions: int
    leaks: int
    image_end_offset: int
    corruptions_fixed: int
    leaks_fixed: int
    layers: list[CheckedLayer] | None = None
    diff: Diff | None = None


def run(task: Task, options: CheckOptions) -> CheckResult:
    chain = task.open(options.image, locks.READER if options.repair == "none" else locks.WRITER)
    image, format = chain.layers[0], options.image.format
    request = CheckRequest(options.repair, in_chain=options.ancestors == "check")
    try:
        if options.repair == "none":
            plan = Plan(task, chain, format, request, CheckOutcome, writable=[])
        else:
            plan = plan_for_top(task, chain, format, request, CheckOutcome)
    except DiskError as error:
        if error.code is not Code.CORRUPT:
            raise
        report = _unopened(error, image.length)
        return _result(options, report, [CheckedLayer(image.name, format, report, error)])
    outcome = plan.outcome
    advice = "Try repair: all." if options.repair != "all" and outcome.format in WRITABLE_FORMATS else _BEYOND_REPAIR
    layers = [CheckedLayer(image.name, outcome.format, outcome.left, _corruption(image.name, outcome.left, advice))]
    if outcome.has_parent and options.ancestors != "ignore":
        reached, broken = _follow_links(task, options.image)
        if options.ancestors == "check":
            layers += [_check_parent(task, options.image, *pair) for pair in zip(reached, reached[1:])]
            if broken:
                layers[-1] = layers[-1].with_problem(broken)
        elif broken:
            task.warn(f"Only {image.name} itself was checked, and its chain cannot be opened: {broken.msg}")
    plan.perform()
    return _result(options, outcome.found, layers)


def _follow_links(task: Task, image: ImageSpec) -> tuple[list[LayerInfo], DiskError | None]:
    """The layers that can be reached, and why the last one's link leads no further."""
    try:
        found = Describer(task).in_part(image.path, image.format, image.policy())
    except DiskError as error:
        return [], error
    for layer in found.layers:
        if layer.file.illegal:
            task.warn(f"{layer.path} is part of an unfinished merge. Run that merge again.")
    return found.layers, found.error


def _check_parent(task: Task, top: ImageSpec, child: LayerInfo, parent: LayerInfo) -> CheckedLayer:
    path, format = parent.path, parent.image.format
    declared = format if child.image.backing_format else None  # A detected format is held against the file.
    try:
        with contextlib.closing(Chain(path, top.policy(), locks.READER)) as chain:
            plan = Plan(task, chain, declared, CheckRequest("none", in_chain=True), CheckOutcome, writable=[])
    except DiskError as error:
        return CheckedLayer(path, format, _unopened(error, parent.file.file_size), error)
    report = plan.outcome.left
    advice = "Run image_check on that file with repair: all." if format in WRITABLE_FORMATS else _BEYOND_REPAIR
    return CheckedLayer(path, format, report, _corruption(path, report, advice))


def _unopened(error: DiskError, length: int) -> CheckReport:
    """The report on an image that cannot be opened. None of it is known to be unused."""
    return CheckReport(int(error.code is Code.CORRUPT), leaks=0, image_end_offset=length, problems=[error.msg])


def _corruption(name: str, report: CheckReport, advice: str) -> DiskError | None:
    if not report.corruptions:
        return None
    return DiskError(Code.CORRUPT, f"{name} has {report.corruptions} corruptions: {report.problems[0]}. {advice}")


def _result(options: CheckOptions, found: CheckReport, layers: list[CheckedLayer]) -> CheckResult:
    """`found` is the report on `path` before any repair."""
    left = layers[0].report
    problems = [*left.problems]
    problems += [f"{layer.path}: {problem}" for layer in layers[1:] for problem in layer.report.problems]
    result = CheckResult(
        clean=not problems,
        problems=problems[:_PROBLEMS_LISTED],
        corruptions=sum(layer.report.corruptions for layer in layers),
        leaks=sum(layer.report.leaks for layer in layers),
        image_end_offset=left.image_end_offset,
        corruptions_fixed=found.corruptions - left.corruptions,
        leaks_fixed=found.leaks - left.leaks,
        layers=layers if options.ancestors == "check" else None,
    )
    for layer in layers:
        if layer.error:
            raise failure(layer.error.code, layer.error.msg, result)
    before, after = ({"corruptions": report.corruptions, "leaks": report.leaks} for report in (found, left))
    return result._replace(diff=Diff(before, after))
