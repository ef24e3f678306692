"""Findings in a disk's images, and between them and the domain's XML."""

from __future__ import annotations

import contextlib
import os
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from ..._host.session.describe import LayerInfo
from ..._host.session.plan import Plan
from ..._host.storage import locks, paths
from ..._host.storage.chain import MAX_LAYERS, Chain
from ..._host.task.task import Task
from ..._protocol.changes import CheckOutcome, CheckRequest
from ..._protocol.errors import Code, DiskError
from ..._protocol.wire import WRITABLE_FORMATS
from ..keys import key_of
from ..libvirt import activity
from ..libvirt.disks import XmlDisk
from ..libvirt.domain_chain import disagreement
from .disks import Disk, unless_unreadable
from .findings import Finding, Remedies, Remedy
from .forecast import MergeForecast

_WHILE_OFF = "The remedy needs the domain to be off."


def about(disk: Disk, finding: Finding) -> Finding:
    return finding._replace(domain=disk.record.name, target=disk.target, path=finding.path or disk.xml.path or None)


def unreadable(disk: Disk, by_name: Mapping[str, Sequence[str]], remedies: Remedies) -> Iterator[Finding]:
    """`by_name` has the pools' files that no domain writes to. A parent that was moved may be among them."""
    error, last = disk.error, disk.layers[-1] if disk.layers else None
    for layer in disk.layers:
        name = layer.image.details.get("data_file")
        if name and not os.path.exists(os.path.join(os.path.dirname(layer.path), str(name))):
            yield Finding("broken_chain", f"The data file {name!r} of {layer.path} does not exist.", path=layer.path)
    if not error:
        return
    if error.code is Code.CORRUPT:
        yield Finding("corrupt", error.msg, path=_parent_of(last) if last else None)
    elif error.code is Code.NOT_FOUND and last and last.image.format == "qcow2":
        yield _lost_parent(disk, last, error, by_name, remedies)
    else:
        is_only_unknown = error.code in (Code.NOT_ALLOWED, Code.UNSUPPORTED, Code.LIMIT_EXCEEDED)
        path = last.path if last else None
        yield Finding("broken_chain", error.msg, path=path, unusual_severity="warning" if is_only_unknown else None)


def _parent_of(child: LayerInfo) -> str:
    return paths.absolute(os.path.join(os.path.dirname(child.path), child.image.backing_file or ""))


def _lost_parent(
    disk: Disk, child: LayerInfo, error: DiskError, by_name: Mapping[str, Sequence[str]], remedies: Remedies
) -> Finding:
    stated = [layer.path for layer in disk.xml.layers[len(disk.layers) :][:1] if layer.path]
    folder, name = os.path.split(_parent_of(child))
    namesakes = () if _may_be_unmounted(folder) else by_name.get(name, ())
    found = [path for path in stated if os.path.exists(path)] or [x for x in namesakes if key_of(x) not in disk.keys]
    if len(found) != 1:
        return Finding("broken_chain", f"{error.msg} Mount its storage, or restore it.", path=child.path)
    remedy = _relink(child, found[0], child.image.backing_format, remedies)
    msg = f"{error.msg} If {found[0]} is that very image, the remedy links to it. {_WHILE_OFF}"
    return Finding("broken_chain", msg, remedy, child.path)


def _may_be_unmounted(folder: str) -> bool:
    try:
        return not os.listdir(folder)
    except OSError:
        return True


def _relink(child: LayerInfo, name: str, format: str | None, remedies: Remedies) -> Remedy:
    return remedies.on_image(
        "image_rebase", child.path, format="qcow2", backing_file=name, backing_format=format, unsafe=True
    )


def unrecorded_formats(disk: Disk, remedies: Remedies) -> Iterator[Finding]:
    stated = {key_of(layer.path): layer.format for layer in disk.xml.layers if layer.path}
    for child, parent, key in zip(disk.layers, disk.layers[1:], disk.keys[1:]):
        if child.image.format == "qcow2" and not child.image.backing_format:
            format = stated.get(key) or parent.image.format
            msg = (
                f"{child.path} does not record the format of its backing file, so libvirt may refuse to start on it. "
                f"The remedy records {format}. If {parent.path} was ever a guest's raw disk, make that raw. "
                + _WHILE_OFF
            )
            yield Finding(
                "unrecorded_format", msg, _relink(child, child.image.backing_file or "", format, remedies), child.path
            )


class Checker:
    """With `walks_tables`, it checks each layer once that nothing is writing to."""

    def __init__(self, task: Task, *, walks_tables: bool) -> None:
        self._task = task
        self._walks_tables = walks_tables
        self._problems: dict[object, str | None] = {}

    def corruptions(self, disk: Disk, remedies: Remedies) -> Iterator[Finding]:
        for layer, key in zip(disk.layers, disk.keys):
            image = layer.image
            if key not in self._problems and self._walks_tables and image.format != "raw" and not image.dirty:
                self._problems[key] = self._check(layer, disk.policy())
            if problem := ("is marked as corrupt" if image.corrupt else self._problems.get(key)):
                remedy = remedies.on_image("image_check", layer.path, format=image.format, repair="all")
                advice = "Copy it before a repair, which needs every domain that uses it to be off."
                if image.format not in WRITABLE_FORMATS:
                    yield Finding("corrupt", f"{layer.path} {problem}. Restore it from a copy.", path=layer.path)
                else:
                    yield Finding("corrupt", f"{layer.path} {problem}. {advice}", remedy, layer.path)

    def _check(self, layer: LayerInfo, policy: paths.Policy) -> str | None:
        with unless_unreadable(), contextlib.closing(Chain(layer.path, policy)) as chain:
            fd = chain.layers[0].fd
            written = os.fstat(fd).st_mtime_ns
            if locks.is_contested(fd, locks.READER):
                return None
            try:
                with self._task.step(rehearsal=True) as step:
                    request = CheckRequest("none", in_chain=True)
                    report = Plan(step, chain, layer.image.format, request, CheckOutcome, writable=[]).outcome.left
                problem = f"has {report.corruptions} corruptions: {report.problems[0]}" if report.corruptions else None
            except DiskError as error:
                if error.code is not Code.CORRUPT:
                    self._task.warn(f"{layer.path} was not checked. {error.msg}")
                    raise
                problem = f"cannot be checked: {error.msg.rstrip('.')}"
            has_been_opened = locks.is_contested(fd, locks.READER) or os.fstat(fd).st_mtime_ns != written
            return None if has_been_opened else problem
        return None


def defined_twin(disk: Disk) -> XmlDisk | None:
    return next((each for each in disk.record.defined_disks if each.target == disk.target), None)


def runs_apart(disk: Disk) -> bool:
    """Whether the domain's next start would be without the chain that it runs or was saved with."""
    if disk.record.current is None or disk.record.definition is None:
        return False
    twin = defined_twin(disk)
    if twin and _is_transient(twin):
        return False
    return not twin or not activity.is_same_chain(disk.xml, twin, ignoring=disk.journalled)


def _is_transient(disk: XmlDisk) -> bool:
    """libvirt runs it on an overlay that is thrown away."""
    return disk.element.find("transient") is not None


def obstacle_to_defining(disk: Disk) -> str | None:
    """Why the definition must not simply be given the disk that is in use."""
    if disk.error:
        return f"The chain that is in use cannot be read: {disk.error.msg}"
    if _is_transient(disk.xml):
        return "The disk that is in use is transient."
    for other in disk.record.defined_disks:
        if other.target != disk.target and disk.xml.path and key_of(disk.xml.path) in map(key_of, other.paths()):
            return f"The definition has that image as {other.target}."
    return None


def differences(disk: Disk, remedies: Remedies) -> Iterator[Finding]:
    record, domain = disk.record, disk.record.domain
    fix = remedies.on_domain("disk_fix", record.name, disk.allowed, target=disk.target, finding="definition_differs")
    if runs_apart(disk):
        twin = defined_twin(disk)
        used, defined = activity.shown(disk.xml), activity.shown(twin)
        if disk.xml.path and (not twin or (twin.path and key_of(twin.path) != key_of(disk.xml.path))):
            used, defined = disk.xml.path, twin.path if twin else defined  # The tops say enough.
        msg = (
            f"{record.name} {'runs' if record.is_on else 'was saved'} with {used} as {disk.target}, but is defined "
            f"with {defined}, which its next boot would use."
        )
        obstacle = obstacle_to_defining(disk)
        advice = obstacle or "Unless that is intended, the remedy makes the definition name the disk that is in use."
        finding = Finding("definition_differs", f"{msg} {advice}", None if obstacle else fix)
        yield finding if twin else finding._replace(unusual_severity="warning")
    elif not disk.is_whole or disk.xml.format in ("iso", "luks") or any(x.format == "luks" for x in disk.xml.layers):
        return
    elif vanished := disk.xml.vanished_layers(disk.journalled):
        msg = f"The XML of {record.name} names {vanished[0]}, which is gone, though the images' own chain is whole."
        if disagreement(domain, disk.xml, disk.layers, [*disk.journalled, *map(key_of, vanished)]) is None:
            options = {"targets": [disk.target], "keep": MAX_LAYERS}
            fix = remedies.on_domain("disk_merge", record.name, disk.allowed, **options)
        yield Finding("definition_differs", f"{msg} The remedy makes libvirt follow the images. {_WHILE_OFF}", fix)
    elif text := disagreement(domain, disk.xml, disk.layers, disk.journalled):
        yield Finding("definition_differs", text)


def writable_parents(disks: Sequence[Disk], remedies: Remedies) -> Iterator[Finding]:
    children = defaultdict(list)
    for disk in disks:
        for key in disk.keys[1:]:
            children[key].append(disk.label)
    for disk in disks:
        writes = disk.xml.is_writable and not _is_transient(disk.xml)
        if disk.layers and writes and (others := children.get(disk.keys[0])):
            more = f" and {len(others) - 5} more" if len(others) > 5 else ""
            msg = (
                f"{disk.record.name} writes to {disk.xml.path}, on which {', '.join(others[:5])}{more} "
                f"{'rests' if len(others) == 1 else 'rest'}. Each write damages those disks, so check their "
                f"filesystems. The remedy gives {disk.label} an overlay."
            )
            options = {"name": f"shared-{disk.target}", "targets": [disk.target]}
            remedy = remedies.on_domain("domain_snapshot", disk.record.name, disk.allowed, **options)
            yield about(disk, Finding("writable_parent", msg, None if disk.xml.reason_for_no_snapshot() else remedy))


def too_deep(disk: Disk, merge: MergeForecast | None, max_depth: int, remedies: Remedies) -> Iterator[Finding]:
    excess = len(disk.layers) - max_depth
    if excess <= 0 or disk.merge.journal:
        return
    msg = f"{disk.label} has {len(disk.layers)} layers, more than {max_depth}."
    if not merge:
        yield Finding("deep_chain", f"{msg} No inner layer can be merged, as when clones share them.")
        return
    merged = min(excess, merge.layers)
    options = {"targets": [disk.target], "keep": 1 + merge.layers - merged, "if_running": "live"}
    remedy = remedies.on_domain("disk_merge", disk.record.name, disk.allowed, **options)
    yield Finding("deep_chain", f"{msg} The remedy merges the oldest {merged}, and drops their snapshots.", remedy)
