"""Asking for the digest or the map of what a guest sees through a chain."""

from __future__ import annotations

from ..._protocol.content import AskDigest, AskMap, Digest, DiskMap, MapEntry
from ..._protocol.errors import Code, DiskError
from ..._protocol.wire import Format
from ..storage.chain import Chain
from ..task.task import Task
from .session import Session


def digest_of(task: Task, chain: Chain, format: Format | None) -> str:
    session = Session(task.sandbox)
    answer = session.call(AskDigest(session.image(chain, format)), Digest)
    task.warn(*answer.warnings)
    return answer.text


def map_of(task: Task, chain: Chain, format: Format | None, most_extents: int) -> list[MapEntry]:
    session = Session(task.sandbox)
    answer = session.call(AskMap(session.image(chain, format), most_extents), DiskMap)
    task.warn(*answer.warnings)
    try:
        return [MapEntry.from_row(row) for row in answer.rows]
    except ValueError:
        raise DiskError(Code.SANDBOX_FAILED, f"The map of {chain.layers[0].name} is not what was asked for.") from None
