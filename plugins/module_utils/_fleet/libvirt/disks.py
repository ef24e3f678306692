"""The <disk> elements of domains and snapshots: what they name, and pointing them elsewhere."""

from __future__ import annotations

import contextlib
import copy
import os
import re
from collections.abc import Container, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement

from ..._host.storage.chain import ImageSpec
from ..._host.task.params import checked_format, checked_path
from ..._protocol.errors import Code, DiskError
from ..keys import has_vanished, key_of
from ..programs import NoAnswerError
from .markup import attribute
from .virsh import Libvirt

_LOCATIONS = ("file", "dev", "pool", "volume")
_UNSTORABLE = re.compile(r"[\x00-\x1f\ud800-\udfff\ufffe\uffff]")
_REASONS = {
    "readonly": "it is read-only",
    "shareable": "it is shareable",
    ".//slices": "it is a slice of a file",
    ".//dataStore": "libvirt is told its data file",
}


class XmlLayer(NamedTuple):
    """One layer as the XML has it. `path` is None if it is not a file or device of this host."""

    element: Element
    path: str | None
    format: str | None

    @property
    def encryption(self) -> Element | None:
        """What names its secret. An older spelling has it beside the disk's <source>."""
        return next(iter(self.element.findall("source/encryption") + self.element.findall("encryption")), None)


class XmlDisk:
    def __init__(self, libvirt: Libvirt, element: Element) -> None:
        self._libvirt = libvirt
        self.element = element
        self.target = attribute(element, "target", "dev") or element.get("name", "")
        self.layers = [self._source(element, attribute(element, "driver", "type") or "raw")]
        store = element.find("backingStore")
        while store is not None and store.find("source") is not None:
            self.layers.append(self._source(store, attribute(store, "format", "type")))
            store = store.find("backingStore")
        self.is_complete = store is not None
        """Whether the XML spells out the chain to its end, so that libvirt asks no image for its parent."""

    @property
    def path(self) -> str:
        return self.layers[0].path or ""

    @property
    def format(self) -> str | None:
        return self.layers[0].format

    @property
    def is_writable(self) -> bool:
        return self.element.get("device", "disk") in ("disk", "lun") and self.element.find("readonly") is None

    def image(self, allowed_paths: Sequence[str]) -> ImageSpec:
        """What the XML names is allowed too: it comes from the host's administrator, and not from an image."""
        path, format = checked_path(self.path, "path"), checked_format(self.format, "format")
        return ImageSpec(path, format, [*allowed_paths, *self.paths()])

    def paths(self) -> list[str]:
        """Every file and device that it names, be it as a layer, a data file or a mirror."""
        named = (source.get("file") or source.get("dev") for source in self.element.iter("source"))
        layers = (source.path or self._unlisted_volume(source.element) for source in self.layers)
        return list(dict.fromkeys(filter(None, (*layers, *named))))

    def spelling_of(self, path: str) -> str:
        """The name that the XML already has for a layer, which is the administrator's, or else `path`."""
        return next((each.path for each in self.layers if each.path and key_of(each.path) == key_of(path)), path)

    def name_for(self, path: str) -> str:
        """The name under which the XML can point at a layer."""
        name = self.spelling_of(path)
        if not is_storable(name):
            raise DiskError(
                Code.UNSUPPORTED,
                f"libvirt cannot store the name {name!r}, which has a control character or is not UTF-8. "
                "Keep one overlay, or rename the file and tell its child with image_rebase.",
            )
        return name

    def reason_to_skip(self) -> str | None:
        device, kind = self.element.get("device", "disk"), self.element.get("type")
        if device != "disk":
            return f"it is a {device}"
        if not self.path:
            return "its pool gives no local path for it" if kind == "volume" else f"it is a {kind} disk"
        for layer in self.layers:
            if layer.encryption is not None and (layer.format, layer.encryption.get("format")) != ("qcow2", "luks"):
                return "it is encrypted, and not as qcow2 with LUKS"
        return next((reason for path, reason in _REASONS.items() if self.element.find(path) is not None), None)

    def reason_for_no_snapshot(self) -> str | None:
        reason = self.reason_to_skip()
        if not reason and self.layers[0].encryption is not None:
            return "it is encrypted, and an overlay made without the key would hold the guest's writes in the clear"
        return reason

    def rests_on(self, keys: Container[object]) -> bool:
        return any(source.path and key_of(source.path) in keys for source in self.layers[1:])

    def vanished_layers(self, ignoring: Container[object]) -> list[str]:
        """The backing layers that it names, though they are gone. Those with the keys `ignoring` do not count."""
        named = (source.path for source in self.layers[1:] if source.path)
        return [path for path in named if has_vanished(path) and key_of(path) not in ignoring]

    def forget(self, gone: Container[object]) -> bool:
        """Take the backing layers with these keys out of the XML. Returns whether there were any."""
        parent, has_changed = self.element, False
        for source in self.layers[1:]:
            if source.path and key_of(source.path) in gone:
                index = list(parent).index(source.element)
                parent[index : index + 1] = source.element.findall("backingStore")
                has_changed = True
            else:
                parent = source.element
        return has_changed

    def point_at(self, path: str, format: str) -> None:
        """Make a lower layer the top. It brings its own secret, or none. The disk keeps all its other settings."""
        source, driver = self.element.find("source"), self.element.find("driver")
        if source is None or driver is None:
            raise DiskError(Code.UNSUPPORTED, f"The disk {self.target} lacks a <source> or a <driver>.")
        secrets = [layer.encryption for layer in self.layers if key_of(layer.path or "") == key_of(path)]
        for parent in (self.element, source):
            parent[:] = [child for child in parent if child.tag != "encryption"]
        source.extend(secret for secret in secrets[:1] if secret is not None)
        pool, name = source.get("pool"), os.path.basename(path)
        if pool and key_of(self._volume_path(pool, name) or "") == key_of(path):
            kind, location = "volume", {"pool": pool, "volume": name}
        elif Path(path).is_block_device():
            kind, location = "block", {"dev": path}
            source.attrib.pop("startupPolicy", None)  # libvirt refuses it for devices.
        else:
            kind, location = "file", {"file": path}
        source.attrib = {**location, **{key: value for key, value in source.items() if key not in _LOCATIONS}}
        self.element.set("type", kind)
        driver.set("type", libvirt_format(format))
        if format != "qcow2":  # libvirt refuses these for any other format.
            driver.attrib.pop("discard_no_unref", None)
            driver[:] = [child for child in driver if child.tag != "metadata_cache"]

    def take_secrets_from(self, running: XmlDisk) -> bool:
        """Spell out an encrypted chain to its end, with a secret for each layer. Returns whether that is a change.

        libvirt finds a secret only in the XML, and empties the definition's chain after a commit that reaches below it.
        """
        if all(layer.encryption is None for layer in running.layers):
            return False
        known, has_changed = {key_of(layer.path): layer for layer in running.layers if layer.path}, False
        for layer in self.layers:
            twin, source = known.get(key_of(layer.path or "")), layer.element.find("source")
            if not twin or source is None:
                continue
            if layer.encryption is None and twin.encryption is not None:
                source.append(copy.deepcopy(twin.encryption))
                has_changed = True
            if layer.element.find("backingStore") is None and (below := twin.element.findall("backingStore")):
                layer.element.extend(copy.deepcopy(below))
                has_changed = True
        return has_changed

    def put_on_top(self, overlay: str) -> None:
        """Make a qcow2 image the top. The layers that the XML spells out come to lie under it, with their settings."""
        old, top = self.element.find("source"), self.layers[0]
        if old is None or not top.path:
            raise DiskError(Code.UNSUPPORTED, f"The disk {self.target} lacks a <source>.")
        is_device = Path(top.path).is_block_device()
        store = Element("backingStore", type="block" if is_device else "file")
        SubElement(store, "format", type=top.format or "raw")
        SubElement(store, "source", {"dev" if is_device else "file": top.path}).extend(copy.deepcopy(list(old)))
        store.extend(self.element.findall("backingStore"))
        self.element[:] = [*(child for child in self.element if child.tag != "backingStore"), store]
        old[:] = old.findall("seclabel")
        self.point_at(overlay, "qcow2")

    def _source(self, element: Element, format: str | None) -> XmlLayer:
        kind, path = element.get("type", "file"), None
        if kind in ("file", "block"):
            path = attribute(element, "source", "file" if kind == "file" else "dev")
        elif kind == "volume":
            pool, volume = (attribute(element, "source", name) or "" for name in ("pool", "volume"))
            path = self._volume_path(pool, volume)
        return XmlLayer(element, path, format)

    def _unlisted_volume(self, element: Element) -> str | None:
        """Where a volume lies if its pool is stopped, or has not been refreshed."""
        pool, volume = attribute(element, "source", "pool"), attribute(element, "source", "volume")
        with _unless_refused():
            if pool and volume and (folder := self._libvirt.pool_folder(pool)):
                return os.path.join(folder, volume)
        return None

    def _volume_path(self, pool: str, volume: str) -> str | None:
        with _unless_refused():
            path = self._libvirt.volume_path(pool, volume)
            return path if os.path.isabs(path) else None
        return None


@contextlib.contextmanager
def _unless_refused() -> Iterator[None]:
    """libvirt refuses to look up what it does not have. If it does not answer, it may well have it."""
    try:
        yield
    except NoAnswerError:
        raise
    except DiskError:
        pass


def disks_of(libvirt: Libvirt, domain: Element) -> list[XmlDisk]:
    return [XmlDisk(libvirt, element) for element in domain.findall("devices/disk")]


def saved_disks(libvirt: Libvirt, snapshot: Element) -> list[XmlDisk]:
    """Those that the domain gets if it is reverted to the snapshot."""
    saved = (*snapshot.findall("domain"), *snapshot.findall("inactiveDomain"))
    return [disk for domain in saved for disk in disks_of(libvirt, domain)]


def overlays(libvirt: Libvirt, snapshot: Element) -> list[XmlDisk]:
    """Those that taking the snapshot, or reverting to it, has made."""
    made = (*snapshot.findall("disks/disk"), *snapshot.findall("revertDisks/disk"))
    return [XmlDisk(libvirt, element) for element in made if element.find("source") is not None]


def disk_at(libvirt: Libvirt, domain: Element, target: str) -> XmlDisk:
    disks = disks_of(libvirt, domain)
    for disk in disks:
        if disk.target == target:
            return disk
    known = ", ".join(disk.target for disk in disks) or "none"
    raise DiskError(Code.NOT_FOUND, f"The domain {domain.findtext('name')} has no disk {target!r}. It has: {known}.")


def is_storable(name: str) -> bool:
    return not _UNSTORABLE.search(name)


def libvirt_format(format: str) -> str:
    return "vpc" if format == "vhd" else format
