"""What a guest sees through a chain: its digest, its map, and where it differs from another's."""

from __future__ import annotations

import itertools

from .._formats import guesses
from .._formats.chain import chain_of
from .._formats.device import Host
from .._formats.digest import digest_of
from .._formats.disk_map import map_of
from .._formats.image import Image
from .._formats.stack import Stack, first_differing_sector
from .._formats.under_qcow2 import require_no_misreading
from .._protocol.content import MOST_EXTENTS, AskDigest, AskMap, CompareImages, Digest, DiskMap, ImagesCompared
from .._protocol.errors import Code
from .._protocol.requests import ImageFile


def digest(host: Host, request: AskDigest) -> Digest:
    chain, warnings = _sound_chain(host, request.image)
    return Digest(digest_of(host, Stack(chain)), warnings)


def disk_map(host: Host, request: AskMap) -> DiskMap:
    chain, warnings = _sound_chain(host, request.image)
    rows = [entry.as_row() for entry in itertools.islice(map_of(chain), request.most_extents + 1)]
    if len(rows) > request.most_extents:
        limit = f"the {MOST_EXTENTS} extents that one task can return"
        if request.most_extents < MOST_EXTENTS:
            cause = f"has too long a map for what is left of {limit}. Map it in a task of its own."
        else:
            cause = f"has more than {limit}. Leave map out, or map a copy that image_convert has made."
        raise chain[0].device.error(Code.LIMIT_EXCEEDED, cause)
    return DiskMap(rows, warnings)


def compare(host: Host, request: CompareImages) -> ImagesCompared:
    one, warnings = _sound_chain(host, request.image)
    other, more_warnings = _sound_chain(host, request.other)
    # With the same objects in both chains, the data that both take from these layers is not read.
    for index in range(-1, -1 - min(request.shared_layers, len(one), len(other)), -1):
        if one[index].format == other[index].format:
            other[index] = one[index]
    size, other_size = one[0].size, other[0].size
    offset = first_differing_sector(Stack(one).extents(0, max(size, other_size)), Stack(other))
    return ImagesCompared(offset, size, other_size, [*warnings, *more_warnings])


def _sound_chain(host: Host, image: ImageFile) -> tuple[list[Image], list[str]]:
    """With its warnings. A file that was cut off would otherwise pass for one that ends in zeros."""
    chain = chain_of(host, image)
    warnings = guesses.warnings_for_reader(chain)
    for layer in chain:
        layer.verify()
    require_no_misreading(chain)
    return chain, warnings
