"""Comparing a base with the layers that were merged into it. The host sees to it that the base is read from storage."""

from __future__ import annotations

from .._formats.chain import chain_of
from .._formats.device import Host
from .._formats.extents import UNALLOCATED
from .._formats.stack import Stack, first_differing_sector
from .._protocol.read_back import Verdict, VerifyMerge


def verify_merge(host: Host, request: VerifyMerge) -> Verdict:
    images = chain_of(host, request.image)
    merged, result = Stack(images[request.top : request.base], see_through=True), Stack(images[request.base :])
    images[request.base].verify()
    # A larger child reads zeros past the end of the top, and must still do so on the base.
    reach = max(merged.size, images[0].size)
    offset = first_differing_sector((each for each in merged.extents(0, reach) if each.kind is not UNALLOCATED), result)
    if offset is None and result.size < merged.size:
        return Verdict(result.size)
    return Verdict(offset)
