"""The change that gives space back, and what it tells of itself."""

from __future__ import annotations

from typing import NamedTuple

from .wire import Format


class CompactRequest(NamedTuple):
    """With the facts about the filesystem that the sandbox cannot see.

    free_space          of which a part may be used for a while
    block_size          the smallest hole that frees anything
    has_reserved_space  whether the file with the data has space that was reserved, and never written
    only_within         the starts and ends of the ranges to examine. So the performance need not read the whole disk
                        again. It still looks at each cluster before it frees it.
    """

    free_space: int
    block_size: int
    has_reserved_space: bool
    only_within: list[int] | None = None


class CompactOutcome(NamedTuple):
    """See `Compaction`."""

    format: Format
    found: list[int]
    bytes_freed: int
    used_length: int
    needs_holes: bool
