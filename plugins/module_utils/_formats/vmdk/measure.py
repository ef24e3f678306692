"""VMDK is recognised, and refused."""

from __future__ import annotations

from typing import NoReturn

from ..._protocol.errors import Code, DiskError


def VmdkTarget(_argument: object) -> NoReturn:
    raise DiskError(Code.UNSUPPORTED, "The format vmdk is not supported.")
