"""Merging a chain that has encrypted layers. Only the qemu of a running VM has their keys."""

from __future__ import annotations

from collections.abc import Sequence

from ..._protocol.errors import Code, DiskError
from ..._protocol.requests import Describe, Description, LayerDescription, SurveyedLayer
from ..._protocol.wire import Format
from ..session.session import Session
from ..storage.chain import Chain


def is_luks(layer: LayerDescription) -> bool:
    return layer.details.get("encryption") == "luks"


def why_not_cold(path: str) -> str:
    return (
        f"{path} is encrypted (LUKS), so a merge of its chain needs the key, which only the VM's qemu has. "
        "Run disk_merge by domain, with if_running: live, while the VM is running"
    )


def survey(session: Session, chain: Chain, format: Format | None) -> tuple[Sequence[SurveyedLayer], str | None]:
    """As `Session.survey`, but it takes LUKS layers too, and names the first. A rehearsal has the other refusals."""
    try:
        return session.survey(chain, format), None
    except DiskError as error:
        if error.code is not Code.UNSUPPORTED:
            raise
        found = session.call(Describe(session.image(chain, format), backing_chain=True, in_part=False), Description)
        encrypted = [layer for layer in found.layers if layer.encrypted]
        if found.error or len(found.layers) != len(chain.layers) or not encrypted or not all(map(is_luks, encrypted)):
            raise
    session.trace(chain, format)  # For their data files.
    layers = [SurveyedLayer(layer.format, layer.backing_file or "") for layer in found.layers]
    return layers, chain.layers[found.layers.index(encrypted[0])].name
