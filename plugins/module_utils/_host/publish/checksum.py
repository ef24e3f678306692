"""The option `checksum`. Hashing a file parses nothing, so the host does it."""

from __future__ import annotations

import hashlib
import re
from typing import NamedTuple

from ..._protocol.errors import Code, DiskError
from ..._protocol.units import MIB
from ..storage.files import File

_DIGITS = {"md5": 32, "sha1": 40, "sha224": 56, "sha256": 64, "sha384": 96, "sha512": 128}


class Checksum(NamedTuple):
    algorithm: str
    digest: str

    def require_match(self, file: File) -> None:
        state, length = hashlib.new(self.algorithm, usedforsecurity=False), file.length
        buffer = memoryview(bytearray(MIB))
        for offset in range(0, length, MIB):
            file.read_into(buffer[: length - offset], offset)
            state.update(buffer[: length - offset])
        if state.hexdigest() != self.digest:
            raise DiskError(
                Code.CORRUPT,
                f"{file.name} has the {self.algorithm} checksum {state.hexdigest()}, not {self.digest}. "
                "Download it again. A checksum is that of the file as it lies, before it is unpacked.",
            )


def parse_checksum(text: str) -> Checksum:
    algorithm, _colon, digest = (part.strip() for part in text.lower().partition(":"))
    if algorithm not in _DIGITS or not re.fullmatch(f"[0-9a-f]{{{_DIGITS[algorithm]}}}", digest):
        raise DiskError(
            Code.INVALID_ARGUMENT,
            f"checksum: {text!r} is not an algorithm, a colon and a whole digest in hex, as in sha256:9f86d0... "
            f"The algorithms are {', '.join(_DIGITS)}. For a URL, use the checksum of get_url.",
        )
    return Checksum(algorithm, digest)
