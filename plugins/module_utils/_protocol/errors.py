"""The one error that the collection raises, and its public codes."""

from __future__ import annotations

from enum import Enum


class Code(str, Enum):
    NOT_FOUND = "not_found"
    INVALID_ARGUMENT = "invalid_argument"
    IN_USE = "in_use"
    NOT_ALLOWED = "not_allowed"
    UNSUPPORTED = "unsupported"
    CORRUPT = "corrupt"
    LIMIT_EXCEEDED = "limit_exceeded"
    NO_SPACE = "no_space"
    SHRINK_REFUSED = "shrink_refused"
    WOULD_LOSE_DATA = "would_lose_data"
    HAS_DEPENDENTS = "has_dependents"
    SANDBOX_UNAVAILABLE = "sandbox_unavailable"
    SANDBOX_FAILED = "sandbox_failed"
    IO_ERROR = "io_error"
    NOT_CONVERGING = "not_converging"


class DiskError(Exception):
    """A failure that an operator can act on. `details` become fields of the task's result."""

    def __init__(self, code: Code, msg: str, **details: object) -> None:
        super().__init__(msg)
        self.code = code
        self.msg = msg
        self.details = details


class MissingLibraryError(DiskError):
    """The managed host lacks a Python package or a shared library."""

    def __init__(self, library: str) -> None:
        super().__init__(Code.SANDBOX_UNAVAILABLE, f"The library {library} is missing.")
        self.library = library


class NoSpaceError(DiskError):
    """Known before the first write. `required_size` is the length that the image needs."""

    def __init__(self, msg: str, required_size: int) -> None:
        super().__init__(Code.NO_SPACE, msg, required_size=required_size)
        self.required_size = required_size


def damaged(name: str, cause: str) -> DiskError:
    return DiskError(Code.CORRUPT, f"{name} is damaged: {cause}. Restore it from a copy, or see image_check.")
