"""Typed values as JSON, and back. A `NamedTuple` is declared once, and what arrives is checked against its annotations.

An annotation may be `int` (from 0 to 2^63 - 1), `str`, `bool`, `object`, a `Literal`, a `NamedTuple`, a `list` or a
`dict` of these, `X | None`, or an alias for a `Union`.
"""

from __future__ import annotations

import functools
import itertools
import sys
import typing
from collections.abc import Callable
from typing import Any, Literal, Optional, TypeVar, Union

Scalar = Union[None, bool, int, str]

LONGEST_TEXT = 1 << 16

_T = TypeVar("_T")
_Check = Callable[[Any], Any]


def as_json(value: object) -> Any:
    """Each `NamedTuple` in it becomes an object."""
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return {name: as_json(item) for name, item in zip(value._fields, value)}
    if isinstance(value, (list, tuple)):
        return [as_json(item) for item in value]
    return value


def validate(kind: type[_T], data: object, *, longest_text: int = LONGEST_TEXT) -> _T:
    """`data` as a `kind`, without any further keys that it has. Raises ValueError if it does not fit."""
    value: _T = _check_for(kind, longest_text)(data)  # type: ignore[arg-type]
    return value


@functools.cache
def _check_for(kind: Any, longest_text: int) -> _Check:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin is Literal:
        return _accepting(lambda data: isinstance(data, str) and data in arguments)
    if origin is Union:
        return _union_check(arguments, longest_text)
    if origin is list:
        return _list_check(arguments[0], longest_text)
    if origin is dict:
        check_item = _check_for(arguments[1], longest_text)
        return lambda data: {key: check_item(item) for key, item in _dict(data).items()}
    if hasattr(kind, "_fields"):
        checks = {name: _check_for(_annotation(kind, name), longest_text) for name in kind._fields}
        return lambda data: kind._make([check(_dict(data).get(name)) for name, check in checks.items()])
    if kind is str:
        return _accepting(lambda data: isinstance(data, str) and len(data) <= longest_text)
    if kind is int:
        return _accepting(lambda data: type(data) is int and 0 <= data < 1 << 63)
    return _accepting(lambda data: isinstance(data, kind))


def _accepting(fits: Callable[[Any], bool]) -> _Check:
    def check(data: object) -> object:
        if not fits(data):
            raise _misfit()
        return data

    return check


def _list_check(item_kind: Any, longest_text: int) -> _Check:
    check_item, is_table = _check_for(item_kind, longest_text), item_kind == list[int]

    def check(data: object) -> object:
        if not isinstance(data, list):
            raise _misfit()
        if item_kind is int and _are_ints(data):
            return data
        if is_table and set(map(type, data)) == {list} and _are_ints(list(itertools.chain.from_iterable(data))):
            return data
        return [check_item(item) for item in data]

    return check


def _are_ints(items: list[Any]) -> bool:
    """Most of what is sent, so it takes no call for each number."""
    return set(map(type, items)) == {int} and min(items) >= 0 and max(items) < 1 << 63


def _union_check(kinds: tuple[Any, ...], longest_text: int) -> _Check:
    """Several `NamedTuple`s are told apart by their fields."""
    records = {frozenset(kind._fields): kind for kind in kinds if hasattr(kind, "_fields")}

    def check(data: object) -> object:
        if len(records) > 1 and isinstance(data, dict):
            candidates = [kind for fields, kind in records.items() if fields == data.keys()]
        else:
            candidates = [type(data)] if type(data) in kinds else list(kinds)
        for kind in candidates:
            try:
                return _check_for(kind, longest_text)(data)
            except ValueError:
                continue
        raise _misfit()

    return check


def _annotation(record: Any, name: str) -> Any:
    """Python 3.9 cannot evaluate `X | None`, so that is taken apart here."""
    annotation = record.__annotations__[name]
    text: str = getattr(annotation, "__forward_arg__", annotation)
    kind = eval(text.removesuffix(" | None"), vars(sys.modules[record.__module__]))
    return Optional[kind] if text.endswith(" | None") else kind


def _dict(data: object) -> dict[str, Any]:
    if not isinstance(data, dict):
        raise _misfit()
    return data


def _misfit() -> ValueError:
    return ValueError("a value of the wrong type or size")
