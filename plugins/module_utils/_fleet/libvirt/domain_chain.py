"""Which layers of a domain's disk to merge."""

from __future__ import annotations

import contextlib
import functools
import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from ..._host.merge.default_base import default_base
from ..._host.merge.encrypted import is_luks
from ..._host.merge.options import MergeOptions
from ..._host.session.describe import Describer, LayerInfo
from ..._host.session.session import Session
from ..._host.storage import paths
from ..._host.storage.chain import Chain
from ..._host.task.params import format_named
from ..._host.task.task import Task
from ..._protocol.errors import Code, DiskError
from ..keys import key_of
from ..lvm import lvm
from ..options import SnapshotDeletion
from ..report import SharedLayer
from . import stale, unfinished, users
from .disks import XmlDisk, disk_at, is_storable, libvirt_format
from .snapshots import ChainChange, Move
from .virsh import Domain


class DomainChain:
    """The layers from `top` down to just above `base` are to go. Both are indexes in `layers`. It takes no locks.

    journal  that of an unfinished merge of this disk. That merge is finished first.
    shared   the layers that others use
    """

    def __init__(
        self,
        task: Task,
        domain: Domain,
        disk: XmlDisk,
        options: MergeOptions,
        *,
        is_live: bool = False,
        deletion: SnapshotDeletion | None = None,
    ) -> None:
        """If it `is_live`, then `disk` is from the running domain's XML."""
        self._task = task
        self._deletion = deletion
        self.is_live = is_live
        self.domain = domain
        self.disk = disk
        image = options.image
        self.layers = Describer(task).whole(image.path, image.format, image.policy(*options.named_layers))
        self.names = [layer.path for layer in self.layers]
        # They stay allowed when a later step starts from another folder.
        self.options = options._replace(image=image._replace(allowed_paths=[*image.allowed_paths, *self.names]))
        self._keys = [key_of(name) for name in self.names]
        self.unfinished = unfinished.find(task, self.layers)
        self.journal = self.unfinished.journal
        self.shared: list[SharedLayer] = []
        self.why_layers_stay: str | None = None
        self.top = options.keep
        self.base = self._lowest_base(len(self.names))
        if self.journal:
            indexes = (self._keys.index(key) for key in self.journalled if key in self._keys)
            self.top = min(self.top, *indexes, self.base)
            if self.has_moved:
                self.top = self.base

    def read_again(self) -> DomainChain:
        """From the XML and the images as they are now."""
        xml = self.domain.running_xml() if self.is_live else self.domain.definition()
        disk = disk_at(self.domain.libvirt, xml, self.disk.target)
        image = disk.image(self.options.image.allowed_paths)
        options = self.options._replace(image=image)
        return DomainChain(self._task, self.domain, disk, options, is_live=self.is_live, deletion=self._deletion)

    def merge_options(self) -> MergeOptions:
        """Those with which the flow takes this range."""
        start = 0
        if self.has_moved:
            start = self.base
        elif self.top > 1 and Path(self.names[self.top - 1]).is_block_device():
            start = self.top - 1  # A child that is a device is relinked only if it is the image that is named.
        image = self.options.image
        if start:
            image = image.at(self.names[start], format_named(self.layers[start - 1].image.backing_format or ""))
        return self.options._replace(image=image, keep=self.top - start, base=self.names[self.base])

    @property
    def layers_after(self) -> list[LayerInfo]:
        return self.layers[: self.top] + self.layers[self.base :]

    @property
    def encrypted(self) -> str | None:
        """The newest layer that is encrypted with LUKS."""
        return next((layer.path for layer in self.layers if is_luks(layer.image)), None)

    @property
    def journalled(self) -> list[object]:
        return [key_of(layer[0].name) for layer in self.journal.layers] if self.journal else []

    @property
    def gone(self) -> set[object]:
        """The keys of all layers that leave the chain, or have left it in the unfinished merge."""
        return {*self._keys[self.top : self.base], *self.journalled}

    @property
    def has_moved(self) -> bool:
        """Whether the unfinished merge has got as far as pointing the domain at its base."""
        return bool(self.journal and not self.journal.child and key_of(self.journal.path) not in self._keys)

    @property
    def includes_top(self) -> bool:
        """Whether the unfinished merge takes in the layer that the domain uses."""
        return self._keys[0] in self.journalled

    @property
    def has_work(self) -> bool:
        return self.top < self.base or self.journal is not None

    @property
    def vanished_from_xml(self) -> list[str]:
        """The backing layers that the XML names, though they are gone and no unfinished merge knows them."""
        return self.disk.vanished_layers(self.journalled)

    @functools.cached_property
    def stale_snapshots(self) -> list[stale.StaleSnapshot]:
        return stale.find(self.domain, self._keys, self.journalled)

    @property
    def vanished(self) -> list[str]:
        """The layers that were merged and deleted without libvirt being told."""
        in_snapshots = (path for snapshot in self.stale_snapshots for path in snapshot.vanished)
        return list({key_of(path): path for path in (*self.vanished_from_xml, *in_snapshots)}.values())

    def change(self) -> ChainChange:
        """Ask before the base is written, since it may grow."""
        overwritten = self._keys[self.base] if self.top < self.base else None
        base = self.disk.spelling_of(self.names[self.base])
        heir = Move(None, None, base, self.layers[self.base].image.format) if is_storable(base) else None
        change = ChainChange(self.gone, overwritten, self._move(), heir)
        if not self._deletion:
            return change
        return change._replace(may_void=self._deletion.may_void, spared=[each.name for each in self.stale_snapshots])

    def users(self) -> dict[object, str]:
        """Who else uses the layer with each key. Empty if nobody does."""
        own = {*self._keys, *self.journalled}
        branches = map(key_of, self._deletion.branches if self._deletion else ())
        used = users.find(self._task, self.domain, self.disk.target, self.disk.path, {*own, *branches})
        if own.isdisjoint(used):
            return {}
        names = {users.snapshot_as_user(self.domain, each.name): self._as_user(each) for each in self.stale_snapshots}
        return {key: names.get(user, user) for key, user in used.items()}

    def remedy_for(self, user: str, usual: str) -> str:
        return next((each.advice for each in self.stale_snapshots if self._as_user(each) == user), usual)

    def spare_shared(self) -> None:
        """Raise the base above all that others use, or refuse if it is not free to move."""
        self.spare(self.users())

    def spare(self, used: Mapping[object, str]) -> None:
        self.shared = [SharedLayer(name, used[key]) for name, key in zip(self.names, self._keys) if key in used]
        highest = next((index for index, key in enumerate(self._keys) if key in used), len(self._keys))
        if self.journal or self.options.base:
            left = [layer[0].name for layer in self.journal.layers] if self.journal else []
            for name in (*self.names[: self.base + 1], *left):
                if key_of(name) in used:
                    user = used[key_of(name)]
                    usual = "Rebase or remove that disk first." if self.journal else "Name a higher base."
                    raise DiskError(
                        Code.HAS_DEPENDENTS,
                        f"{name} is also used by {user}, which the merge into {self.names[self.base]} would harm. "
                        + self.remedy_for(user, usual),
                    )
        self.base = min(self._lowest_base(highest), highest - 1)

    def require_agreement(self) -> None:
        if disagreement := self.disagreement():
            raise DiskError(Code.INVALID_ARGUMENT, disagreement)

    def disagreement(self) -> str | None:
        left = {*self.journalled, *map(key_of, self.vanished_from_xml)}
        return disagreement(self.domain, self.disk, self.layers, left)

    def _move(self) -> Move | None:
        """The state of the newest merged layer lives on in the base, unless the domain is to write to that."""
        if not self.top:
            return None
        source: LayerInfo | None
        if self.top < self.base:
            source = self.layers[self.top]
        elif self.journal and self.journal.child and self.journal.layers:
            source = self._describe_unlinked(self.journal.layers[0][0].name)
        else:
            return None
        base, name = self.layers[self.base], self.disk.spelling_of(self.names[self.base])
        # A base is never shrunk, so a larger one is not the disk that the snapshot had.
        if not source or base.image.virtual_size > source.image.virtual_size or not is_storable(name):
            return None
        return Move(key_of(source.path), self._keys[self.top - 1], name, base.image.format)

    def _describe_unlinked(self, path: str) -> LayerInfo | None:
        """None if the layer is deleted or cannot be read any more."""
        try:
            with self._task.step(rehearsal=True) as step:
                return Describer(step).whole(path, None, self.options.image.at(path).policy())[0]
        except DiskError:
            return None

    def _as_user(self, snapshot: stale.StaleSnapshot) -> str:
        return f"{self.domain.name} (stale snapshot {snapshot.name})"

    def _lowest_base(self, end: int) -> int:
        """Unless it is named: the lowest layer before `end` that lies where the top does, above any protected one."""
        if named := (self.journal.base if self.journal else self.options.base):
            if key_of(named) not in self._keys:
                raise DiskError(
                    Code.INVALID_ARGUMENT, f"The base {named} is not in the chain {' > '.join(self.names)}."
                )
            return self._keys.index(key_of(named))
        home = home_of(self.names[0])
        with contextlib.closing(Chain(self.names[0], self.options.image.policy())) as chain:
            Session(self._task.sandbox).trace(chain, self.layers[0].image.format)
            found = default_base(chain.layers[: max(end, 1)], lambda index: home_of(self.names[index]) == home)
        self.why_layers_stay = found.reason
        encrypted = [index for index in range(self.top, found.base + 1) if self.layers[index].image.encrypted]
        if not encrypted or encrypted[-1] == found.base:
            return found.base
        base = self._lowest_base(encrypted[-1] + 1)
        self.why_layers_stay = (
            f"{self.names[encrypted[-1] + 1]} and any layers below it stay, since it is not encrypted, and would hold "
            f"the data of {self.names[encrypted[-1]]} in the clear."
        )
        return base


def disagreement(domain: Domain, disk: XmlDisk, layers: Sequence[LayerInfo], left: Collection[object]) -> str | None:
    """libvirt follows its XML where that has a chain, whereas a merge follows the images.

    The XML may still name the layers with the keys `left`, which have left the images' chain.
    """
    keys = [key_of(layer.path) for layer in layers]
    ignored = set(left).difference(keys)
    stated = [each for each in disk.layers if not each.path or not ignored or key_of(each.path) not in ignored]
    agrees = len(stated) == len(layers) if disk.is_complete else len(stated) <= len(layers)
    for source, layer, key in zip(stated, layers, keys):
        agrees &= key_of(source.path or "") == key and source.format in (None, libvirt_format(layer.image.format))
    if agrees:
        return None
    in_xml = " > ".join(f"{each.path} ({each.format})" for each in stated)
    in_images = " > ".join(f"{layer.path} ({layer.image.format})" for layer in layers)
    return (
        f"The XML of {domain.name} has the chain {in_xml}, but the images have {in_images}. "
        "Correct the one that is wrong, with virsh edit or image_rebase."
    )


def home_of(path: str) -> tuple[str, str]:
    """A file's folder, or a volume's group."""
    if not Path(path).is_block_device():
        return "folder", paths.folder_of(os.path.realpath(path))
    uuid = lvm.device_attribute(path, "dm/uuid")
    return "group", uuid[:36] if uuid.startswith("LVM-") else ""
