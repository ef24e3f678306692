"""Taking a domain's checkpoints out of libvirt for a moment. Their bitmaps are not touched.

libvirt 9.0 redefines no snapshot of a domain that is shut off and has checkpoints. While they are away, a copy is in
the domain's metadata, from which the run that follows an interruption brings them back.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from xml.etree.ElementTree import Element, SubElement

from . import markup
from .virsh import Domain

_NAMESPACE = "urn:hermetic.disk:checkpoints"


@contextlib.contextmanager
def checkpoints(domain: Domain) -> Iterator[None]:
    names = list(domain.checkpoints())
    saved = [domain.checkpoint(name, with_domain=True) for name in names]
    definition = domain.definition()
    metadata = definition.find("metadata")
    if metadata is None:
        metadata = SubElement(definition, "metadata")
    copy = SubElement(metadata, "hermetic:checkpoints", {"xmlns:hermetic": _NAMESPACE})
    for name in names:
        SubElement(copy, "hermetic:checkpoint").text = markup.text_of(domain.checkpoint(name))
    domain.define(definition)
    try:
        for name in reversed(names):
            domain.forget_checkpoint(name)
        yield
    finally:
        bring_back(domain, saved)


def left_in(definition: Element) -> list[Element]:
    """The checkpoints that an interrupted run has set aside."""
    copies = markup.metadata_in(definition, _NAMESPACE)
    return [markup.parse(checkpoint.text or "") for copy in copies for checkpoint in copy]


def bring_back(domain: Domain, saved: Sequence[Element]) -> None:
    """Parents come before their children."""
    present = domain.checkpoints()
    for checkpoint in saved:
        if checkpoint.findtext("name") not in present:
            domain.redefine_checkpoint(checkpoint)
    scopes = ["--config"] if domain.state() in ("shut off", "saved") else ["--config", "--live"]
    domain.ask("metadata", f"--uri={_NAMESPACE}", "--remove", *scopes)
