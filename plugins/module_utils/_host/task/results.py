"""A job's typed result, as the fields that a playbook sees."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from ..._protocol.errors import Code, DiskError


class Diff(NamedTuple):
    """Only for showing, in diff mode."""

    before: Mapping[str, object]
    after: Mapping[str, object]


def fields_of(result: object) -> Any:
    """A `NamedTuple` becomes a dict. A field that has a default is left out while it is None.

    A value that is to have another shape says so in a method `as_result`.
    """
    if hasattr(result, "as_result"):
        return fields_of(result.as_result())
    if isinstance(result, tuple) and hasattr(result, "_fields"):
        optional = getattr(result, "_field_defaults", {})
        fields = zip(result._fields, result)
        return {name: fields_of(value) for name, value in fields if value is not None or name not in optional}
    if isinstance(result, Mapping):
        return {key: fields_of(value) for key, value in result.items()}
    if isinstance(result, (list, tuple)):
        return [fields_of(item) for item in result]
    return result


def failure(code: Code, msg: str, result: object) -> DiskError:
    """For a job that has a result to report although it fails."""
    return DiskError(code, msg, **fields_of(result))
