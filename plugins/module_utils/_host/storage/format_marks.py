"""Marks that tell the next run an image's format. They are extended attributes, which no guest can set.

An image whose format was detected has one for as long as a task writes to it. An interrupted task leaves data that no
table accounts for yet, as the guest of a raw disk with a forged header does. The mark says that the format was believed
before that. An image that was converted under its own name has another, since the task still states its old format.
Where the filesystem has no attributes, the next run may ask for the format.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator, Mapping

from .files import File

ATTRIBUTE = "user.hermetic.unfinished"
_CONVERTED = "user.hermetic.converted-to"


def read(file: File) -> str | None:
    return _read(file.fd, ATTRIBUTE)


def converted_to(path: str) -> str | None:
    return _read(path, _CONVERTED)


def mark_converted(file: File, format: str) -> None:
    with contextlib.suppress(OSError):
        os.setxattr(file.fd, _CONVERTED, format.encode())


def _read(file: int | str, attribute: str) -> str | None:
    try:
        return os.getxattr(file, attribute).decode(errors="replace")
    except OSError:
        return None


@contextlib.contextmanager
def marked(formats: Mapping[File, str]) -> Iterator[None]:
    """The marks stay if the work fails."""
    for file, format in formats.items():
        with contextlib.suppress(OSError):
            os.setxattr(file.fd, ATTRIBUTE, format.encode())
    yield
    for file in formats:
        with contextlib.suppress(OSError):
            os.removexattr(file.fd, ATTRIBUTE)
