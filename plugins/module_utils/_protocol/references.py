"""What an image says about other files, as the search for a file's users needs to know it."""

from __future__ import annotations

from typing import NamedTuple

HEAD_LENGTH = 16 << 10
"""So much of each file comes with the request, which for most formats is all that is needed."""


class FileReference(NamedTuple):
    """One file that an image needs.

    names        what it may be called, in the order in which they are tried. Empty if they cannot be read.
    is_parent    whether it is a backing file. Otherwise it is a data file or an extent.
    format       what the image records as its format
    any_case     whether the names come from Windows, where letter case does not count
    from_cwd     whether qemu starts a relative name at its working directory, which may be anywhere
    """

    names: list[str]
    is_parent: bool
    format: str | None = None
    any_case: bool = False
    from_cwd: bool = False


class ImageReferences(NamedTuple):
    """`damage` says what is wrong with an image whose references were read as far as they could be."""

    format: str
    references: list[FileReference]
    damage: str | None = None
