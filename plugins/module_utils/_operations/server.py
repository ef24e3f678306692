"""The sandbox's main loop. Every request starts from the files, and keeps nothing from the one before."""

from __future__ import annotations

import gc
from collections.abc import Callable

from .._formats import guesses, registry
from .._formats.device import Host
from .._protocol.errors import Code, DiskError
from .._protocol.units import show_size
from .._protocol.wire import MAX_FIELDS, Message, OversizedError, Wire
from . import build, dependents, info, measure, overlap
from .change import Change
from .check import Check
from .commit import Commit
from .finish import Finish
from .forecast import forecast
from .rebase import Rebase
from .resize import Resize

_CHANGES: dict[str, Callable[[Host, Message], Change]] = {
    "resize": Resize,
    "commit": Commit,
    "rebase": Rebase,
    "check": Check,
    "finish": Finish,
}


def _change(host: Host, request: Message) -> Change:
    return _CHANGES[request["change"]](host, request)


def _rehearse(host: Host, request: Message) -> Message:
    """Everything that `_perform` does, and every refusal, with no patch leaving the sandbox."""
    change = _change(host, request)
    if change.only_reads:
        warnings = guesses.warnings_for_reader(change.images)
    else:
        guesses.require_plausible(change.images)
        warnings = guesses.misnamed(change.images)
    change.validate()
    effects = forecast(host, change.patches())
    marks = guesses.to_mark(change.images)
    return {"effects": effects, "result": change.result(), "warnings": warnings, "marks": marks}


def _perform(host: Host, request: Message) -> Message:
    host.apply(_change(host, request).patches())
    return {}


def _compare(host: Host, request: Message) -> Message:
    return {"differs": dependents.reads_differently(host, request, _change(host, request))}


_HANDLERS: dict[str, Callable[[Host, Message], Message]] = {
    "info": info.describe,
    "survey": info.survey,
    "trace": info.trace,
    "measure": measure.measure,
    "overlap": overlap.measure_overlap,
    "rehearse": _rehearse,
    "perform": _perform,
    "references": dependents.outlines,
    "compare": _compare,
    "outline": build.outline,
    "rehearse-build": build.rehearse,
    "build": build.perform,
    "compare-build": build.compare,
    "open-replaced": build.open_replaced,
}


def _handle(host: Host, request: Message) -> Message:
    try:
        return _HANDLERS[request["kind"]](host, request)
    finally:
        host.drain()


def _answer(wire: Wire, request: Message) -> None:
    host = Host(wire)
    try:
        wire.send("result", **_handle(host, request))
    except OversizedError:
        raise next(iter(host.devices.values())).error(
            Code.LIMIT_EXCEEDED,
            f"takes more than {show_size(MAX_FIELDS)} to describe. Remove some of its chain's snapshots or bitmaps.",
        ) from None


def load_all_formats() -> None:
    registry.load_all()


def serve(wire: Wire) -> None:
    while True:
        request = wire.receive()[0]
        try:
            _answer(wire, request)
        except registry.NotLoadedError:
            wire.send("reload")
        except DiskError as error:
            wire.send_error(error)
        except MemoryError:
            raise
        except Exception as error:  # noqa: BLE001
            wire.send_error(_bug(error))
        if request["kind"].startswith("rehearse"):
            gc.collect()  # The performance needs the same memory again.


def _bug(error: Exception) -> DiskError:
    place, frames = "", error.__traceback__
    while frames:
        place = f"{frames.tb_frame.f_code.co_filename.rpartition('/')[2]} line {frames.tb_lineno}"
        frames = frames.tb_next
    return DiskError(Code.SANDBOX_FAILED, f"The planner crashed with {error!r} in {place}. Please report this.")
