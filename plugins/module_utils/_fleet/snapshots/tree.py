"""A domain's snapshots, as libvirt records them."""

from __future__ import annotations

from typing import NamedTuple
from xml.etree.ElementTree import Element

from ..._protocol.errors import Code, DiskError
from ..libvirt.disks import XmlDisk
from ..libvirt.markup import attribute
from ..libvirt.snapshots import disks_in
from ..libvirt.virsh import Domain


class Snapshot(NamedTuple):
    """`states` and `overlays` are by target, and only for the disks that it has frozen. See `SnapshotDisk`."""

    name: str
    parent: str | None
    created: int
    description: str | None
    states: dict[str, XmlDisk]
    overlays: dict[str, list[str]]
    memory_file: str | None
    is_internal: bool
    xml: Element

    @property
    def definition(self) -> Element | None:
        """The domain's, as a part of `xml`."""
        return next((each for tag in ("inactiveDomain", "domain") for each in self.xml.findall(tag)), None)


class SnapshotTree:
    def __init__(self, domain: Domain) -> None:
        self._domain = domain
        self.by_name = {name: _parsed(domain, name, xml) for name, xml in domain.snapshots().items()}
        """Parents first."""
        self.current = domain.current_snapshot(self.by_name) if self.by_name else None

    def require(self, name: str) -> Snapshot:
        if name not in self.by_name:
            known = ", ".join(each.name for each in self.oldest_first()[-20:]) or "none"
            raise DiskError(Code.NOT_FOUND, f"{self._domain.name} has no snapshot {name!r}. It has: {known}.")
        return self.by_name[name]

    def require_no_internal(self) -> None:
        for snapshot in self.by_name.values():
            if snapshot.is_internal:
                raise self.refusal_of_internal(snapshot)

    def refusal_of_internal(self, snapshot: Snapshot) -> DiskError:
        return DiskError(
            Code.UNSUPPORTED,
            f"The snapshot {snapshot.name!r} of {self._domain.name} is an internal one, and libvirt can lose data if "
            "those are mixed with external ones. Revert to it with virsh snapshot-revert, or delete it with virsh "
            "snapshot-delete.",
        )

    def lineage(self, name: str | None) -> list[str]:
        """The snapshot and its ancestors, newest first."""
        names: list[str] = []
        while name is not None and name in self.by_name and name not in names:
            names.append(name)
            name = self.by_name[name].parent
        return names

    def oldest_first(self) -> list[Snapshot]:
        """None comes before its parent, even if both have the same second or the clock was set back."""
        places: dict[str | None, tuple[int, int]] = {}
        for name, snapshot in self.by_name.items():
            time, depth = places.get(snapshot.parent, (0, 0))
            places[name] = max(time, snapshot.created), depth + 1
        return sorted(self.by_name.values(), key=lambda snapshot: (places[snapshot.name], snapshot.name))

    def paths(self) -> list[str]:
        """Of all layers that the snapshots name."""
        paths: list[str] = []
        for snapshot in self.by_name.values():
            for target, state in snapshot.states.items():
                paths += [*state.paths(), *snapshot.overlays[target]]
        return list(dict.fromkeys(paths))


def _parsed(domain: Domain, name: str, xml: Element) -> Snapshot:
    states, overlays = {}, {}
    for disk in disks_in(domain.libvirt, name, xml):
        if disk.overlays and disk.state.target not in states:
            states[disk.state.target], overlays[disk.state.target] = disk.state, disk.overlays
    return Snapshot(
        name=name,
        parent=xml.findtext("parent/name"),
        created=int(xml.findtext("creationTime", "0")),
        description=xml.findtext("description"),
        states=states,
        overlays=overlays,
        memory_file=attribute(xml, "memory", "file"),
        is_internal=xml.find("disks/disk[@snapshot='internal']") is not None
        or attribute(xml, "memory", "snapshot") == "internal",
        xml=xml,
    )
