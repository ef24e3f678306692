"""image_info. It takes no locks, so that it works on images in use."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Sequence

from ..._protocol.errors import Code, DiskError, MissingLibraryError
from ..._protocol.suffixes import mismatch_warnings
from ..._protocol.wire import error_from
from ..session.session import Session
from ..shapes import SCALARS
from ..storage.chain import Chain
from ..storage.files import File
from ..storage.folders import files_in
from ..storage.paths import Policy
from ..storage.unfinished import UnfinishedMerges
from ..task.task import Result, Task, checked_path

LAYER = {
    "format": str,
    "subformat": (None, str),
    "virtual_size": int,
    "cluster_size": (None, int),
    "backing_file": (None, str),
    "backing_format": (None, str),
    "snapshots": [SCALARS],
    "bitmaps": [SCALARS],
    "dirty": bool,
    "corrupt": bool,
    "encrypted": bool,
    "details": SCALARS,
}
_ANSWER = {"layers": [LAYER], "error": (None, {"code": tuple(code.value for code in Code), "msg": str})}


def run(task: Task) -> Result:
    images, merges = [], UnfinishedMerges(task.state_dir)
    for given in task.path_list("paths"):
        path = checked_path(given, "paths")
        policy = task.policy(path)
        if os.path.isdir(path):
            images += [_entry_in_folder(task, name, policy, merges) for name in files_in(path)]
        else:
            images.append(describe(task, path, policy, task.format(), backing_chain=task.options["backing_chain"]))
    for entry in images:
        if "format" in entry and not task.format():
            task.warn(*mismatch_warnings(entry["path"], entry["format"]))
    return {"images": images}


def _entry_in_folder(task: Task, path: str, policy: Policy, merges: UnfinishedMerges) -> Result:
    backing_chain = task.options["backing_chain"]
    try:
        entry, error = _ask(task, path, policy, merges, format=task.format(), backing_chain=backing_chain, in_part=True)
    except DiskError as failure:
        if isinstance(failure, MissingLibraryError) or failure.code is Code.SANDBOX_UNAVAILABLE:
            raise
        entry, error = {"path": path}, failure
    return {**entry, "error": error.msg, "error_code": error.code.value} if error else entry


def describe(task: Task, path: str, policy: Policy, declared: str | None, *, backing_chain: bool) -> Result:
    entry, error = _ask(
        task,
        path,
        policy,
        UnfinishedMerges(task.state_dir),
        format=declared,
        backing_chain=backing_chain,
        in_part=False,
    )
    if error:
        raise error
    return entry


def describe_in_part(
    task: Task, path: str, policy: Policy, declared: str | None, *, backing_chain: bool
) -> tuple[Result, DiskError | None]:
    """As much of an entry as could be made, and what stood in the way of the rest."""
    return _ask(
        task, path, policy, UnfinishedMerges(task.state_dir), format=declared, backing_chain=backing_chain, in_part=True
    )


def _ask(
    task: Task, path: str, policy: Policy, merges: UnfinishedMerges, **request: object
) -> tuple[Result, DiskError | None]:
    with contextlib.closing(Chain(path, policy)) as chain:
        session = Session(task.sandbox)
        answer = session.ask("info", _ANSWER, image=session.introduce(chain), **request)
        facts = [
            _facts(file, is_illegal) for file, is_illegal in zip(chain.layers, _illegal(task, chain.layers, merges))
        ]
        entries = [{**known, **layer} for known, layer in zip(facts, answer["layers"])]
        entry = {**entries[0], "chain": entries[1:]} if entries else facts[0]
    return entry, answer["error"] and error_from(answer["error"])


def _illegal(task: Task, layers: Sequence[File], merges: UnfinishedMerges) -> list[bool]:
    try:
        return [record is not None for record in merges.spoiling_each(layers)]
    except DiskError as error:
        task.warn(error.msg)
        if len(layers) == 1:
            return [True]
    return [_illegal(task, [layer], merges)[0] for layer in layers]  # Only the base of that journal is known.


def _facts(file: File, illegal: bool) -> Result:
    """What the host knows without looking inside."""
    return {
        "path": file.name,
        "file_size": file.length,
        "disk_usage": file.usage,
        "in_use": file.in_use,
        "illegal": illegal,
    }
