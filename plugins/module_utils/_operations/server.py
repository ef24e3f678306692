"""The sandbox's main loop. Every request starts from the files, and keeps nothing from the one before."""

from __future__ import annotations

import gc
from collections.abc import Callable
from typing import Any

from .._formats import registry
from .._formats.device import Host
from .._protocol import requests
from .._protocol.content import AskDigest, AskMap, CompareImages, ContentRequest
from .._protocol.errors import Code, DiskError
from .._protocol.read_back import VerifyBuild, VerifyExtract, VerifyMerge, VerifyRequest
from .._protocol.sources import Extract, Inspect, Locate
from .._protocol.units import show_size
from .._protocol.values import validate
from .._protocol.wire import MAX_FIELDS, Message, OversizedError, Wire
from . import audit, build, content, dependents, info, measure, overlap, planning, read_back, sources

_HANDLERS: dict[type[requests.Request | ContentRequest | VerifyRequest], Callable[[Host, Any], tuple[object, ...]]] = {
    requests.Describe: info.describe,
    requests.Survey: info.survey,
    requests.Trace: info.trace,
    requests.Measure: measure.measure,
    requests.MeasureOverlap: overlap.measure_overlap,
    requests.AskIfEmpty: overlap.emptiness,
    requests.AskIfPulled: overlap.pulled,
    requests.MeasureMerge: audit.measure_merge,
    requests.AskUsedLength: audit.used_length,
    requests.Identify: audit.identify,
    requests.Rehearse: planning.rehearse,
    requests.Perform: planning.perform,
    requests.ReadReferences: dependents.read_references,
    requests.CompareOverlay: planning.compare_overlay,
    Locate: sources.locate,
    Extract: sources.extract,
    Inspect: sources.inspect,
    requests.OutlineBuild: build.outline,
    requests.RehearseBuild: build.rehearse,
    requests.PerformBuild: build.perform,
    requests.CompareBuild: build.compare,
    requests.CompareOptions: build.compare_options,
    requests.OpenReplaced: build.open_replaced,
    AskDigest: content.digest,
    AskMap: content.disk_map,
    CompareImages: content.compare,
    VerifyMerge: read_back.verify_merge,
    VerifyBuild: build.verify,
    VerifyExtract: sources.verify_extract,
}
_BY_NAME = {request.__name__: request for request in _HANDLERS}


def _handle(host: Host, message: Message) -> tuple[object, ...]:
    kind = _BY_NAME[message["kind"]]
    try:
        return _HANDLERS[kind](host, validate(kind, message, longest_text=MAX_FIELDS))
    finally:
        host.drain()


def _answer(wire: Wire, request: Message) -> None:
    host = Host(wire)
    try:
        wire.send_value("result", _handle(host, request))
    except OversizedError:
        raise next(iter(host.devices.values())).error(
            Code.LIMIT_EXCEEDED,
            f"takes more than {show_size(MAX_FIELDS)} to describe. Remove some of its chain's snapshots or bitmaps.",
        ) from None


def load_all_formats() -> None:
    registry.load_all()
    sources.load()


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
        if request["kind"].startswith(("Rehearse", "Locate", "Extract")) or request["kind"].endswith("Build"):
            gc.collect()  # The next request needs the same memory again.


def _bug(error: Exception) -> DiskError:
    place, frames = "", error.__traceback__
    while frames:
        place = f"{frames.tb_frame.f_code.co_filename.rpartition('/')[2]} line {frames.tb_lineno}"
        frames = frames.tb_next
    return DiskError(Code.SANDBOX_FAILED, f"The planner crashed with {error!r} in {place}. Please report this.")
