"""Opening what an image is made from: a chain, or a disk that is compressed or lies in an archive."""

from __future__ import annotations

import contextlib
import os
import tempfile
from typing import NamedTuple, NoReturn

from ..._protocol import sources
from ..._protocol.errors import Code, DiskError
from ..._protocol.requests import Describe, Description, Done
from ..._protocol.sources import (
    Extract,
    FailedCheck,
    Inspect,
    Inspection,
    Locate,
    Located,
    Member,
    Packing,
    Sequential,
    SequentialKind,
)
from ..._protocol.units import MAX_SIZE
from ..._protocol.wire import Format, error_from
from ..session.executor import Executor
from ..session.session import Layers, Session
from ..storage import locks, space
from ..storage.chain import Chain, ImageSpec
from ..storage.files import File, identity_of, os_errors_as
from ..task.params import Params
from ..task.task import Task
from .checksum import Checksum, parse_checksum
from .members import Members


class Expected(NamedTuple):
    """What a task says of its source, besides its path and format."""

    member: str | None = None
    checksum: Checksum | None = None
    untrusted: bool = False
    max_size: int | None = None
    snapshot: str | None = None


def read_expected(params: Params, format_option: str) -> Expected:
    member, checksum = params.raw("member"), params.optional_text("checksum")
    if params.flag("untrusted") and not params.format(format_option):
        raise DiskError(Code.INVALID_ARGUMENT, f"untrusted needs {format_option}: say what the file is meant to be.")
    return Expected(
        member=None if member is None else str(member),
        checksum=None if checksum is None else parse_checksum(checksum),
        untrusted=params.flag("untrusted"),
        max_size=params.size("max_size"),
    )


class Extracted(NamedTuple):
    """The temporary `copy` that `packing` was unpacked into, from the file `holder`."""

    holder: File
    packing: Packing
    copy: File


class Input(NamedTuple):
    """A `chain` that is surveyed and locked. If it is a package, the disk is its `members`, or is `sequential`."""

    chain: Chain
    format: Format | None
    members: Layers | None = None
    sequential: tuple[File, Sequential] | None = None
    extracted: Extracted | None = None

    @property
    def layers(self) -> Layers:
        return self.members or self.chain


def open_source(task: Task, image: ImageSpec, expected: Expected, dest: str, target: Format) -> Input:
    """A temporary copy lies on the filesystem of `dest`. It has no name, so that not even a kill leaves it behind."""
    chain = task.open(image._replace(path=_descriptor_in(image.path)), locks.READER)
    if expected.checksum:
        expected.checksum.require_match(chain.layers[0])
    # A stranger's descriptor could name any file beside it, unless the task has named their folder.
    is_alone = expected.untrusted and not os.path.isdir(image.path)
    source = Input(chain, image.format, Alone(chain.layers[0]) if is_alone else None)
    try:
        source = _unpacked(task, source, expected, dest, target)
    except DiskError as error:
        if expected.max_size is not None and error.msg.endswith(sources.RAISE_MAX_SIZE):
            raise DiskError(Code.NOT_ALLOWED, error.msg, failed_checks=["max_size"]) from None
        if expected.untrusted and error.code is Code.NOT_ALLOWED:
            raise DiskError(Code.NOT_ALLOWED, error.msg, failed_checks=["descriptor"]) from None
        raise
    _inspect(task, source, expected)
    if expected.untrusted:  # Whatever the gate has overlooked.
        source = source._replace(members=Alone(source.layers.layers[0]))
    if not source.sequential:
        Session(task.sandbox).survey(source.layers, image.format)
    task.require_no_unfinished_merge(*chain.layers)
    return source


def size_of(task: Task, source: Input) -> int:
    """That of its copy."""
    if source.sequential:
        return sources.virtual_size(source.sequential[1])
    session = Session(task.sandbox)
    answer = session.call(Describe(session.image(source.layers, source.format), False, False), Description)
    if answer.error:
        raise error_from(answer.error._asdict())
    largest = answer.layers[0].details.get("largest_size")
    return largest if isinstance(largest, int) else answer.layers[0].virtual_size


def _descriptor_in(path: str) -> str:
    """A folder stands for its one OVF descriptor."""
    if not os.path.isdir(path):
        return path
    with os_errors_as(f"{path} cannot be listed"):
        names = sorted(name for name in os.listdir(path) if name.lower().endswith(".ovf") and name[0] != ".")
    if len(names) > 1:
        raise DiskError(Code.INVALID_ARGUMENT, f"{path} is a folder with several OVF descriptors. Name one of them.")
    return os.path.join(path, names[0]) if names and not os.path.islink(os.path.join(path, names[0])) else path


def _unpacked(task: Task, source: Input, expected: Expected, dest: str, target: Format) -> Input:
    """The gate needs a whole file to look at, and a VMDK takes its hardware from one."""
    kinds: list[SequentialKind] = [] if expected.untrusted else ["raw"] if target == "vmdk" else ["raw", "stream"]
    session, chain = Session(task.sandbox), source.chain
    request = Locate(session.introduce(source.layers), source.format, expected.member, expected.max_size, kinds)
    packing, sequential, siblings = session.call(request, Located)
    if not packing:
        return source
    if packing.file.number >= len(session.files):
        raise DiskError(Code.SANDBOX_FAILED, f"The sandbox has misplaced the disk of {chain.layers[0].name}.")
    holder = session.files[packing.file.number]
    if sequential:
        return source._replace(sequential=(holder, sequential))
    if packing.outer or packing.inner:
        extracted = Extracted(holder, packing, _extract(task, session, packing, _folder_for(dest)))
        source, holder = source._replace(extracted=extracted), extracted.copy
    member = packing.member
    if not member or packing.inner:
        member = Member("", holder.length, [[0, 0, holder.length]] if holder.length else [])
    return source._replace(members=Members(chain.layers[0].name, holder, packing.name, member, siblings))


def _extract(task: Task, session: Session, packing: Packing, folder: str) -> File:
    with os_errors_as(f"A temporary copy of {packing.file.name} cannot be made in {folder}"):
        copy, room = task.keep_open(_Temporary(folder)), space.free_in(folder) * 9 // 10
    facts = session.introduce(Alone(copy))
    session.executor = Executor(session.files, {copy: MAX_SIZE}, task.progress, keeps_cached=True)
    session.call(Extract(packing, facts, min(room, MAX_SIZE)), Done)
    copy.end_writing()
    return copy


def _folder_for(dest: str) -> str:
    folder = os.path.realpath(dest)
    if os.path.exists(folder) and not (os.path.isfile(folder) or os.path.isdir(folder)):
        return os.environ.get("TMPDIR") or "/var/tmp"
    while not os.path.isdir(folder):
        folder = os.path.dirname(folder)
    return folder


def _inspect(task: Task, source: Input, expected: Expected) -> None:
    failed: list[FailedCheck] = []
    name = source.layers.layers[0].name
    if source.sequential and expected.max_size is not None:
        name, failed = source.sequential[1].packing.name, sources.too_large(size_of(task, source), expected.max_size)
    elif expected.untrusted or expected.max_size is not None:
        session = Session(task.sandbox)
        facts = session.introduce(Alone(source.layers.layers[0]))
        request = Inspect(facts, source.format, expected.untrusted, expected.max_size, expected.snapshot)
        failed = session.call(request, Inspection).failed
    if failed:
        raise DiskError(
            Code.NOT_ALLOWED,
            f"{name} is refused. {' '.join(f'{check.name}: {check.why}.' for check in failed)}",
            failed_checks=[check.name for check in failed],
        )


class Alone:
    """As a chain, it is one file that may refer to no other."""

    def __init__(self, file: File) -> None:
        self.layers = [file]

    def follow(self, owner: File, reference: str, role: str) -> NoReturn:
        raise DiskError(Code.NOT_ALLOWED, f"{owner.name} refers to {reference!r}, and must stand alone.")


class _Temporary(File):
    def __init__(self, folder: str) -> None:
        with contextlib.closing(tempfile.TemporaryFile(dir=folder, prefix=".hermetic")) as file:
            self.fd, self.write_fd = os.dup(file.fileno()), os.dup(file.fileno())
        self.name = self.real = os.path.join(folder, "(temporary copy)")
        self.parts, self.is_block, self.identity = [], False, identity_of(os.fstat(self.fd))

    def end_writing(self) -> None:
        if self.write_fd is not None:
            os.close(self.write_fd)
        self.write_fd = None
