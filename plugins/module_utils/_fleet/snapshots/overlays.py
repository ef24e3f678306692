"""The empty overlays that freeze a disk: naming, making and removing them. libvirt would run qemu-img for this."""

from __future__ import annotations

import contextlib
import itertools
import os
import re
import stat
import tempfile
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

from ..._host.jobs import measure
from ..._host.publish.build import Build, Input
from ..._host.publish.stale_files import StaleDraftFiles
from ..._host.session.describe import Describer, LayerInfo
from ..._host.session.plan import plan_for_top
from ..._host.session.session import Session
from ..._host.storage import locks
from ..._host.storage.chain import Chain, ImageSpec
from ..._host.storage.files import File, os_errors_as
from ..._host.storage.new_file import imitating
from ..._host.task.task import Task
from ..._host.users import dependents
from ..._protocol.changes import ContinueBitmapsOutcome, ContinueBitmapsRequest
from ..._protocol.errors import Code, DiskError, NoSpaceError
from ..._protocol.requests import AskIfEmpty, Emptiness, LayerDescription, NewImage
from ..._protocol.units import KIB, MIB, round_up, show_size
from ..lvm import lvm
from .context import Context
from .record import NewOverlay

_LONGEST_PART = 40
_FIRST_BLOCK = 4 * KIB


class _Planned(NamedTuple):
    overlay: NewOverlay
    parent: ImageSpec
    size: int
    options: dict[str, object]
    bitmaps: Sequence[str]
    volume: lvm.LogicalVolume | None
    """The parent's."""


class Overlays:
    """Those of one snapshot or one revert. None gets a name that is among the paths `reserved`."""

    def __init__(self, context: Context, reserved: Collection[str]) -> None:
        self._context = context
        self._reserved = set(reserved)
        self._planned: list[_Planned] = []

    @property
    def all(self) -> list[NewOverlay]:
        return [each.overlay for each in self._planned]

    def add(
        self, target: str, label: str, parent: ImageSpec, layer: LayerInfo, size: int, bitmaps: Sequence[str] = ()
    ) -> NewOverlay:
        """`layer` describes the `parent`. Those of its `bitmaps` that are sound go on in the overlay."""
        options: dict[str, object] = {}
        if layer.image.format == "qcow2":
            options = {"cluster_size": layer.image.cluster_size, "extended_l2": layer.image.details.get("extended_l2")}
        path = self._reserve(self._stem(target, label), parent.path)
        overlay = NewOverlay(target, path, parent.path, layer.image.format)
        self._planned.append(_Planned(overlay, parent, size, options, bitmaps, lvm.volume_at(parent.path)))
        return overlay

    def placeholder(self, target: str, label: str, parent: str) -> str:
        """A path for a snapshot to name. No file holds it, so it must be one that no overlay of any domain can get."""
        return self._reserve(f"{self._stem(target, label)}.{self._context.domain.uuid}", parent)

    def _stem(self, target: str, label: str) -> str:
        """Two domains never have the same, since a snapshot on a side branch still names an overlay that is gone."""
        domain = self._context.domain
        owner = _plain(domain.name)
        if owner != domain.name:
            owner += f"--{domain.uuid[:8]}"
        return f"{owner}-{_plain(target)}.{_plain(label)}"

    def _reserve(self, stem: str, parent: str) -> str:
        """A path beside the parent that nothing has."""
        volume = lvm.volume_at(parent)
        if volume and stem.startswith(("snapshot", "pvmove")):  # LVM keeps these for itself.
            stem = f"vm-{stem}"
        volumes = lvm.names_in(volume.group) if volume else set()
        for number in itertools.count(1):
            name = stem if number == 1 else f"{stem}-{number}"
            path = volume.path_beside(name) if volume else os.path.join(os.path.dirname(parent), f"{name}.qcow2")
            if name not in volumes and path not in self._reserved and not os.path.lexists(path):
                break
        self._reserved.add(path)
        return path

    def rehearse(self) -> None:
        needs: Counter[str] = Counter()
        for each in self._planned:
            with self._context.task.step(rehearsal=True) as step:
                if not each.volume:
                    _build(step, each, each.overlay.path)
                    continue
                with tempfile.TemporaryDirectory() as folder:
                    size = self._volume_size(step, each, _build(step, each, os.path.join(folder, "overlay")))
            needs[each.volume.group] += size
            if each.volume.layout != "thin" and needs[each.volume.group] > each.volume.free:
                raise NoSpaceError(
                    f"The overlays in the volume group {each.volume.group} need {show_size(needs[each.volume.group])}, "
                    f"and it has {show_size(each.volume.free)}. Make room, or set lvm_headroom to what the guest will "
                    "write at most. It pauses when that is used up.",
                    size,
                )

    def create(self) -> None:
        for each in self._planned:
            with self._context.task.step() as step:
                if each.volume:
                    self._create_volume(step, each, each.volume)
                else:
                    _build(step, each, each.overlay.path)

    def _create_volume(self, task: Task, planned: _Planned, volume: lvm.LogicalVolume) -> None:
        path = planned.overlay.path
        with tempfile.TemporaryDirectory() as folder:
            draft = Path(folder, "overlay")
            _build(task, planned, str(draft))
            content = draft.read_bytes()
        volume.create_beside(os.path.basename(path), self._volume_size(task, planned, len(content)))
        model = os.stat(planned.overlay.parent)
        with os_errors_as(f"{path} cannot be written"):
            with open(os.open(path, os.O_WRONLY | os.O_EXCL), "wb") as device:
                # The header comes last, so that the volume is either blank or a whole overlay.
                for start, end in ((_FIRST_BLOCK, len(content)), (0, _FIRST_BLOCK)):
                    device.seek(start)
                    device.write(content[start:end])
                    device.flush()
                    os.fsync(device.fileno())
            os.chown(path, model.st_uid, model.st_gid)
            os.chmod(path, stat.S_IMODE(model.st_mode))

    def _volume_size(self, task: Task, planned: _Planned, length: int) -> int:
        """Room for the whole disk, unless the task says what the guest will write. `length` is the empty image's."""
        measured = measure.run(task, measure.MeasureOptions(None, None, planned.size, "qcow2", planned.options))
        size, headroom = measured.fully_allocated + length + 4 * MIB, self._context.merge.lvm.headroom
        if headroom is not None:
            size = min(size, length + headroom + MIB)
        return round_up(size, planned.volume.unit if planned.volume else MIB)


def _plain(name: str) -> str:
    """Fit for a file, a logical volume and a shell."""
    return re.sub(r"[^A-Za-z0-9]+", "-", name)[:_LONGEST_PART].strip("-") or "x"


def _build(task: Task, planned: _Planned, path: str) -> int:
    """Returns its length. The parent is not locked, since the domain may be writing to it."""
    parent = planned.parent
    with task.step() as step:
        chain = step.open(parent, locks.NONE)
        Session(step.sandbox).survey(chain, parent.format)
        step.require_no_unfinished_merge(*chain.layers)
        chain.require_room_for(planned.overlay.path)
        image = NewImage(path, "qcow2", planned.options, planned.size, backing_file=parent.path)
        like_parent = None if planned.volume else imitating(chain.layers[0])
        made = Build(step, image, parent.allowed_paths, like_parent, parent=Input(chain, parent.format)).make()
    if planned.bitmaps and not task.check_mode:
        with task.step() as step:
            chain = step.open(parent.at(path, "qcow2"), locks.WRITER)
            Session(step.sandbox).survey(chain, "qcow2")
            request = ContinueBitmapsRequest(list(planned.bitmaps))
            plan_for_top(step, chain, "qcow2", request, ContinueBitmapsOutcome).perform()
    return made.file_size


def is_empty(task: Task, path: str) -> bool:
    """Whether a qcow2 image was never written. Ask only of one that no guest is writing to."""
    with contextlib.closing(Chain(path, ImageSpec(path, "qcow2").policy())) as chain:
        session = Session(task.sandbox)
        return session.call(AskIfEmpty(session.image(chain, "qcow2")), Emptiness).is_empty


def is_unwritten(task: Task, overlay: NewOverlay) -> bool:
    """Whether its path has nothing but what `create` has put there, if anything."""
    if not os.path.lexists(overlay.path):
        return True
    with contextlib.closing(File.alone(overlay.path)) as file:
        if file.is_block and not any(file.read(0, _FIRST_BLOCK)):
            return True
    return is_ours(task, overlay) and is_empty(task, overlay.path)


def is_ours(task: Task, overlay: NewOverlay) -> bool:
    """Another file may have taken its name since the name was chosen."""
    try:
        backing_file = _header_of(task, overlay).backing_file
    except DiskError as error:
        if error.code not in (Code.CORRUPT, Code.UNSUPPORTED, Code.INVALID_ARGUMENT, Code.NOT_FOUND):
            raise
        return False
    return backing_file == overlay.parent


def size_of(task: Task, overlay: NewOverlay) -> int:
    return _header_of(task, overlay).virtual_size


def _header_of(task: Task, overlay: NewOverlay) -> LayerDescription:
    policy = ImageSpec(overlay.path, "qcow2").policy()
    return Describer(task).whole(overlay.path, "qcow2", policy, backing_chain=False)[0].image


def remove_unused(task: Task, overlay: NewOverlay) -> None:
    """One that no XML has come to name. Anything else that is found under its name stays."""
    path = overlay.path
    if not Path(overlay.parent).is_block_device():
        with contextlib.closing(StaleDraftFiles(os.path.realpath(path))) as draft:
            draft.find([])
            draft.remove()
    if not os.path.lexists(path):
        return
    is_device = Path(path).is_block_device()
    if not is_unwritten(task, overlay) or (is_device and not lvm.is_own_overlay(path)):
        task.warn(f"{path} was to be an empty overlay of {overlay.target}. It is something else, and so is kept.")
        return
    with contextlib.closing(Chain(path, ImageSpec(path, "qcow2").policy())) as chain:
        if is_device and chain.layers[0].in_use:
            task.warn(f"The volume {path} is of no use, but qemu still has it open. Remove it after a shutdown.")
            return
        if not is_device:
            dependents.require_none(task, dependents.Impact(chain, deleted=chain.layers))
            chain.layers[0].delete()
    if is_device:
        lvm.remove_own_overlay(path)
