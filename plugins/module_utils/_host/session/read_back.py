"""What all tasks with `verify` share: showing the sandbox a result as the storage has it, and failing if it differs."""

from __future__ import annotations

from ..._protocol.errors import Code, DiskError
from ..._protocol.read_back import Verdict, VerifyRequest
from ..storage.files import File
from ..storage.uncached import UncachedFile
from .session import Layers, Session

_SIGNS_OF_DAMAGE = (Code.CORRUPT, Code.UNSUPPORTED, Code.INVALID_ARGUMENT, Code.NOT_FOUND)
"""How a copy whose header or tables have changed fails to open."""


class ReadBack:
    """A chain from its layer `first` on, in which the layer `result` and its parts are read from storage.

    Use it in a new session, and close it. Neither side keeps anything that it has read from one request to the next.
    """

    def __init__(self, chain: Layers, result: File, first: File | None = None) -> None:
        self._chain = chain
        self._result = result
        self._views: dict[File, File] = {}
        self._originals: dict[File, File] = {}
        first = first or result
        self.layers = [self._view_of(first) if first is result else first]

    def follow(self, owner: File, reference: str, role: str) -> File:
        owner = self._originals.get(owner, owner)
        file = self._chain.follow(owner, reference, role)
        is_part_of_result = owner is self._result and file not in self._chain.layers
        return self._view_of(file) if file is self._result or is_part_of_result else file

    def close(self) -> None:
        for view in self._views.values():
            view.close()

    def _view_of(self, file: File) -> File:
        if file not in self._views:
            view = self._views[file] = UncachedFile(file)
            self._originals[view] = file
        return self._views[file]


class MismatchError(DiskError):
    """`finding` is a sentence that says what is wrong with the copy, and `advice` what has become of the task."""

    def __init__(self, finding: str, offset: int | None, advice: str = "") -> None:
        super().__init__(Code.CORRUPT, f"{finding} {advice}".strip(), verified=False, first_difference=offset)
        self.finding = finding
        self.offset = offset

    def advising(self, advice: str) -> MismatchError:
        return MismatchError(self.finding, self.offset, advice)


def find_mismatch(session: Session, request: VerifyRequest, copy: str, original: str) -> MismatchError | None:
    try:
        offset = session.call(request, Verdict).first_difference
    except DiskError as error:
        if error.code not in _SIGNS_OF_DAMAGE:
            raise
        return MismatchError(f"Verification failed: {copy} cannot be read back as it was written ({error.msg})", None)
    if offset is None:
        return None
    return MismatchError(f"Verification failed: {copy} differs from {original} in the sector at byte {offset}.", offset)
