"""What a restart would break in a domain that runs or is saved."""

from __future__ import annotations

from collections.abc import Container
from xml.etree.ElementTree import Element

from ..._protocol.errors import DiskError
from ..keys import key_of
from . import markup
from .disks import XmlDisk, XmlLayer, disks_of
from .virsh import Domain


def obstacle_to_restart(domain: Domain, state: str) -> str | None:
    """`state` is `running` or `saved`."""
    if state == "saved":
        return differing_disk(domain, markup.parse(domain.ask("managedsave-dumpxml")), "was saved with")
    live = domain.running_xml()
    try:
        job = job_under_way(domain, live)
    except DiskError:
        if domain.state() != "shut off":
            raise
        job = None  # The guest has just shut down by itself.
    return job or differing_disk(domain, live, "runs with")


def domain_job(domain: Domain) -> str | None:
    """A backup, a migration or the like. libvirt may not answer for a block job during one."""
    facts = domain.facts("domjobinfo")
    if facts["Job type"] == "None":
        return None
    return f"a job is under way ({facts.get('Operation', facts['Job type']).lower()})"


def job_under_way(domain: Domain, live: Element) -> str | None:
    if job := domain_job(domain):
        return job
    for target, disk in _hard_disks(domain, live).items():
        if disk.element.find("mirror") is not None or domain.has_block_job(target):
            return f"a block job is under way on {target}"
    return None


def differing_disk(domain: Domain, current: Element, verb: str) -> str | None:
    """The domain would come back with the disks of its definition, and without what it wrote to any others."""
    in_use, defined = _hard_disks(domain, current), _hard_disks(domain, domain.definition())
    for target in {**in_use, **defined}:
        now, then = in_use.get(target), defined.get(target)
        if not (now and then and is_same_chain(now, then)):
            return (
                f"the domain {verb} {shown(now)} as {target}, but is defined with {shown(then)}, which a restart "
                "would switch to. Correct the definition with virsh edit, or restart the domain yourself"
            )
    return None


def _hard_disks(domain: Domain, xml: Element) -> dict[str, XmlDisk]:
    """A guest cannot write to a cdrom, and may eject it."""
    disks = disks_of(domain.libvirt, xml)
    return {disk.target: disk for disk in disks if disk.element.get("device", "disk") in ("disk", "lun")}


def is_same_chain(first: XmlDisk, second: XmlDisk, ignoring: Container[object] = ()) -> bool:
    """Either may spell out only the upper part of the chain. Layers with the keys `ignoring` do not count."""
    one, other = (
        [layer for layer in disk.layers if not layer.path or key_of(layer.path) not in ignoring]
        for disk in (first, second)
    )
    if (first.is_complete and len(one) < len(other)) or (second.is_complete and len(other) < len(one)):
        return False
    return all(map(_is_same_layer, one, other))


def _is_same_layer(first: XmlLayer, second: XmlLayer) -> bool:
    if first.format and second.format and first.format != second.format:
        return False
    if first.path and second.path:
        return key_of(first.path) == key_of(second.path)
    return _location(first) == _location(second)


def _location(source: XmlLayer) -> str:
    if source.path:
        return source.path
    parts = [markup.attribute(source.element, "source", key) for key in ("protocol", "pool", "volume", "dir", "path")]
    for host in source.element.findall("source/host"):
        parts.append(host.get("name") or host.get("socket"))
    parts.append(markup.attribute(source.element, "source", "name"))
    return ":".join(filter(None, parts))


def shown(disk: XmlDisk | None) -> str:
    if not disk:
        return "no disk"
    return " > ".join(f"{_location(source)} ({source.format})" for source in disk.layers)
