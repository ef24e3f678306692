"""Turns a request for a change into its operation, and rehearses or performs that."""

from __future__ import annotations

from .._formats import guesses
from .._formats.device import Host
from .._protocol import requests
from .._protocol.changes import (
    AmendRequest,
    BitmapRequest,
    CheckRequest,
    CommitRequest,
    ContinueBitmapsRequest,
    DropBitmapsRequest,
    RebaseRequest,
    ResizeRequest,
    SnapshotRequest,
)
from .._protocol.compaction import CompactRequest
from . import dependents
from .amend import Amend
from .bitmaps import ContinueBitmaps, DropBitmaps
from .change import Change
from .check import Check
from .commit import Commit
from .compact import Compact
from .edit_bitmap import EditBitmap
from .edit_snapshot import edit_snapshot
from .finish import Finish
from .forecast import forecast
from .rebase import Rebase
from .resize import Resize


def _change(host: Host, request: requests.Rehearse | requests.Perform) -> Change:
    change = request.change
    if isinstance(change, CommitRequest):
        return Commit(host, request.image, change)
    if isinstance(change, RebaseRequest):
        return Rebase(host, request.image, request.parent, change)
    if isinstance(change, ResizeRequest):
        return Resize(host, request.image, change)
    if isinstance(change, CompactRequest):
        return Compact(host, request.image, change)
    if isinstance(change, CheckRequest):
        return Check(host, request.image, change)
    if isinstance(change, ContinueBitmapsRequest):
        return ContinueBitmaps(host, request.image, change)
    if isinstance(change, DropBitmapsRequest):
        return DropBitmaps(host, request.image, change)
    if isinstance(change, SnapshotRequest):
        return edit_snapshot(host, request.image, change)
    if isinstance(change, BitmapRequest):
        return EditBitmap(host, request.image, change)
    if isinstance(change, AmendRequest):
        return Amend(host, request.image, change)
    return Finish(host, request.image, change)


def rehearse(host: Host, request: requests.Rehearse) -> requests.Rehearsal:
    change = _change(host, request)
    if change.only_reads:
        warnings = guesses.warnings_for_reader(change.images)
    else:
        guesses.require_plausible(change.images)
        warnings = guesses.misnamed(change.images)
    change.validate()
    effects = forecast(host, change.patches())
    if change.fits_its_room:
        effects = [effect._replace(space=0) for effect in effects]
    warnings += change.warnings()
    return requests.Rehearsal(effects, change.outcome(), warnings, guesses.to_mark(change.images))


def perform(host: Host, request: requests.Perform) -> requests.Done:
    host.apply(_change(host, request).patches())
    return requests.Done()


def compare_overlay(host: Host, request: requests.CompareOverlay) -> requests.Comparison:
    return dependents.compare(host, request, _change(host, request.plan))
