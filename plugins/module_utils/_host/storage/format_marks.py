"""A mark on an image whose format was detected, for as long as a task writes to it.

An interrupted task leaves data that no table accounts for yet, as the guest of a raw disk with a forged header does.
The mark tells the next run that the format was believed before that. It is an extended attribute, which no guest can
set. Where the filesystem has none, the next run may ask for the format.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator, Mapping

from .files import File

ATTRIBUTE = "user.hermetic.unfinished"


def read(file: File) -> str | None:
    try:
        return os.getxattr(file.fd, ATTRIBUTE).decode(errors="replace")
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
