"""The host's log, from which an administrator can tell afterwards what a killed job did.

A line is written before the step that it names. Nothing is logged in check mode.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator

_writers: list[Callable[[str], None]] = []


@contextlib.contextmanager
def written_to(write: Callable[[str], None], subject: str) -> Iterator[None]:
    """Each line starts with the `subject`, since several jobs may run on a host at once."""
    _writers.append(lambda text: write(_as_text(f"{subject}: {text}")))
    try:
        yield
    finally:
        _writers.pop()


def line(text: str) -> None:
    if _writers:
        _writers[-1](text)


def _as_text(text: str) -> str:
    """A name may hold a line break, an escape sequence, or bytes that are not UTF-8."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
