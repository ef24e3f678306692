"""image_check. Only `path` is ever repaired: other images may rest on the layers below it."""

from __future__ import annotations

import contextlib
from typing import NamedTuple

from ..._protocol.errors import Code, DiskError
from ..._protocol.wire import FORMATS, Message
from ..session.plan import Plan
from ..storage import locks
from ..storage.chain import Chain
from ..task.task import Result, Task
from . import info

_REPORT = {"corruptions": int, "leaks": int, "image_end_offset": int, "problems": [str]}
_RESULT = {"format": FORMATS, "has_parent": bool, "found": _REPORT, "left": _REPORT}
_PROBLEMS_LISTED = 100


class _Layer(NamedTuple):
    """A checked layer. `failure` is what fails the task."""

    path: str
    format: str | None
    report: Message
    failure: DiskError | None

    def entry(self) -> Result:
        return {"path": self.path, "format": self.format, **self.report, "clean": not self.report["problems"]}

    def with_problem(self, error: DiskError) -> _Layer:
        report = {**self.report, "problems": [*self.report["problems"], error.msg]}
        return self._replace(report=report, failure=self.failure or error)


def run(task: Task) -> Result:
    repair = task.options["repair"]
    chain = task.open(locks.READER if repair == "none" else locks.WRITER)
    image = chain.layers[0]
    request = {"change": "check", "repair": repair, "in_chain": task.options.get("chain", False)}
    try:
        plan = Plan(task, chain, [] if repair == "none" else [image], request, _RESULT)
    except DiskError as error:
        if error.code is not Code.CORRUPT:
            raise
        report = _unopened(error, image.length)
        return _outcome(task, report, [_Layer(image.name, task.format(), report, error)])
    found, left = plan.result["found"], plan.result["left"]
    advice = "This is beyond repair: restore it from a copy." if repair == "all" else "Try repair: all."
    layers = [_Layer(image.name, plan.result["format"], left, _corruption(image.name, left, advice))]
    if plan.result["has_parent"] and "chain" in task.options:  # A step of a merge has opened the chain already.
        entries, broken = _follow_links(task, image.name)
        if task.options["chain"]:
            layers += [_check_parent(task, child, parent) for child, parent in zip(entries, entries[1:])]
            if broken:
                layers[-1] = layers[-1].with_problem(broken)
        elif broken:
            task.warn(f"Only {image.name} itself was checked, and its chain cannot be opened: {broken.msg}")
    plan.perform()
    return _outcome(task, found, layers)


def _follow_links(task: Task, path: str) -> tuple[list[Result], DiskError | None]:
    """The image_info entries of the layers that can be reached, and why the last one's link leads no further."""
    try:
        entry, broken = info.describe_in_part(task, path, task.policy(path), task.format(), backing_chain=True)
    except DiskError as error:
        return [], error
    entries = [entry, *entry.get("chain", [])]
    for layer in entries:
        if layer["illegal"]:
            task.warn(f"{layer['path']} is part of an unfinished merge. Run that merge again.")
    return entries, broken


def _check_parent(task: Task, child: Result, parent: Result) -> _Layer:
    path, format = parent["path"], parent["format"]
    request = {"change": "check", "repair": "none", "in_chain": True, "format": child["backing_format"]}
    try:
        with contextlib.closing(Chain(path, task.policy(task.path("path") or ""), locks.READER)) as chain:
            report = Plan(task, chain, [], request, _RESULT).result["left"]
    except DiskError as error:
        return _Layer(path, format, _unopened(error, parent["file_size"]), error)
    return _Layer(path, format, report, _corruption(path, report, "Run image_check on that file with repair: all."))


def _unopened(error: DiskError, length: int) -> Message:
    """The report on an image that cannot be opened. None of it is known to be unused."""
    corruptions = int(error.code is Code.CORRUPT)
    return {"corruptions": corruptions, "leaks": 0, "image_end_offset": length, "problems": [error.msg]}


def _corruption(name: str, report: Message, advice: str) -> DiskError | None:
    if not report["corruptions"]:
        return None
    return DiskError(Code.CORRUPT, f"{name} has {report['corruptions']} corruptions: {report['problems'][0]}. {advice}")


def _outcome(task: Task, found: Message, layers: list[_Layer]) -> Result:
    """`found` is the report on `path` before any repair."""
    left = layers[0].report
    problems = [*left["problems"]]
    problems += [f"{layer.path}: {problem}" for layer in layers[1:] for problem in layer.report["problems"]]
    result = {
        "clean": not problems,
        "problems": problems[:_PROBLEMS_LISTED],
        "corruptions": sum(layer.report["corruptions"] for layer in layers),
        "leaks": sum(layer.report["leaks"] for layer in layers),
        "image_end_offset": left["image_end_offset"],
        "corruptions_fixed": found["corruptions"] - left["corruptions"],
        "leaks_fixed": found["leaks"] - left["leaks"],
    }
    if task.options.get("chain"):
        result["layers"] = [layer.entry() for layer in layers]
    for layer in layers:
        if layer.failure:
            raise DiskError(layer.failure.code, layer.failure.msg, **result)
    before, after = ({"corruptions": report["corruptions"], "leaks": report["leaks"]} for report in (found, left))
    return {**result, "diff": {"before": before, "after": after}}
