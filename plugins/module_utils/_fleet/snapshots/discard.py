"""Deleting the files and volumes that no snapshot needs any more. One that is in doubt stays, and is reported."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Sequence
from pathlib import Path

from ..._host.session.session import Session
from ..._host.storage import locks
from ..._host.storage.chain import ImageSpec
from ..._host.storage.files import File, files_of
from ..._host.storage.journal import fingerprint_of
from ..._host.task.task import Task
from ..._host.users import dependents
from ..._protocol.errors import Code, DiskError
from ..._protocol.wire import Format
from ..keys import key_of
from ..libvirt import repoint, users
from ..lvm import lvm
from . import labels
from .context import Context
from .record import Unneeded
from .tree import SnapshotTree

_REASONS_TO_KEEP = (Code.HAS_DEPENDENTS, Code.IN_USE, Code.NOT_ALLOWED, Code.WOULD_LOSE_DATA)


def entry(target: str | None, path: str, format: Format | None) -> Unneeded:
    with contextlib.closing(File.alone(path)) as file:
        return Unneeded(target, path, format, fingerprint_of(file))


def is_unchanged(file: Unneeded) -> bool:
    return os.path.exists(file.path) and entry(file.target, file.path, file.format) == file


def forecast(context: Context, files: Sequence[Unneeded]) -> None:
    for file in files:
        if _is_foreign_device(file):
            _note_kept(context, file)
        elif os.path.exists(file.path):
            with contextlib.closing(File.alone(file.path)) as opened:
                _note_removed(context, file, opened.usage)


def discard(context: Context, files: Sequence[Unneeded]) -> list[Unneeded]:
    """Overlays must come before their parents. Returns those that a snapshot still has as its own."""
    files = [file for file in files if os.path.exists(file.path)]
    if not files:
        return []
    domain, tree = context.domain, SnapshotTree(context.domain)
    held = {key_of(state.path) for snapshot in tree.by_name.values() for state in snapshot.states.values()}
    held.update(key_of(snapshot.memory_file) for snapshot in tree.by_name.values() if snapshot.memory_file)
    due = [file for file in files if key_of(file.path) not in held]
    waiting = [file for file in files if key_of(file.path) in held]
    if not due:
        return waiting
    keys = {key_of(file.path) for file in due}
    labels.release(context, keys)
    repoint.sync_definitions(domain)
    used = users.find(context.task, domain, None, due[0].path, keys)
    context.task.progress.enter("destroy")
    for file in due:
        if _is_foreign_device(file):
            _note_kept(context, file)
        elif user := used.get(key_of(file.path)):
            _note_kept(context, file, f"{user} uses it.")
        else:
            _try_to_delete(context, file)
    return waiting


def _try_to_delete(context: Context, file: Unneeded) -> None:
    try:
        with context.task.step() as step:
            usage = _delete(step, file)
    except DiskError as error:
        if error.code not in _REASONS_TO_KEEP:
            raise
        _note_kept(context, file, error.msg)
    else:
        _note_removed(context, file, usage)


def _delete(task: Task, file: Unneeded) -> int:
    chain = task.open(ImageSpec(file.path, file.format), locks.NONE)
    top = chain.layers[0]
    top.lock(locks.WRITER)
    if fingerprint_of(top) != file.fingerprint:
        raise DiskError(Code.WOULD_LOSE_DATA, "It has been written since it was given up.")
    if file.format:
        Session(task.sandbox).trace(chain, file.format)
    parts = files_of([top])
    for part in parts:
        part.require_deletable()
    dependents.require_none(task, dependents.Impact(chain, lost=[top], deleted=parts))
    usage = top.usage if top.is_block else sum(part.usage for part in parts)
    task.changed = True
    for part in reversed(parts):
        part.delete()
    if top.is_block:
        chain.close()
        lvm.remove_own_overlay(file.path)
    return usage


def _is_foreign_device(file: Unneeded) -> bool:
    return Path(file.path).is_block_device() and not lvm.is_own_overlay(file.path)


def _note_removed(context: Context, file: Unneeded, usage: int) -> None:
    if file.target is None:
        context.outcome.memory_files_removed.append(file.path)
        return
    report = context.report(file.target)
    report.removed.append(file.path)
    report.bytes_freed += usage


def _note_kept(context: Context, file: Unneeded, reason: str | None = None) -> None:
    if file.target is not None:
        context.report(file.target).obsolete.append(file.path)
    if reason:
        context.task.warn(f"{context.domain.name} no longer needs {file.path}, but it was not deleted. {reason}")
