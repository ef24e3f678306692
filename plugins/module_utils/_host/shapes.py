"""Checking that what the sandbox sent has the expected shape, before anything is done with it."""

from __future__ import annotations

from typing import Any

_MAX_TEXT = 1 << 16

SCALARS = object()
"""The shape of a flat object with any keys."""


def shaped(value: Any, shape: Any) -> Any:
    """`value`, with only the keys that `shape` has. Raises ValueError if it does not fit.

    A shape is `int` (from 0 to 2^63 - 1), `str`, `bool`, None, one exact text, SCALARS, a tuple of alternatives,
    a list of one shape, or a dict of shapes.
    """
    if isinstance(shape, tuple):
        for alternative in shape[:-1]:
            try:
                return shaped(value, alternative)
            except ValueError:
                continue
        return shaped(value, shape[-1])
    if isinstance(shape, list) and isinstance(value, list):
        if shape[0] is int and all(type(item) is int and 0 <= item < 1 << 63 for item in value):
            return value  # Most of what is sent, so it takes no call for each number.
        return [shaped(item, shape[0]) for item in value]
    if isinstance(shape, dict) and isinstance(value, dict):
        return {key: shaped(value.get(key), inner) for key, inner in shape.items()}
    if shape is SCALARS and isinstance(value, dict):
        return {key: shaped(item, (None, bool, int, str)) for key, item in value.items()}
    if shape is int and type(value) is int and 0 <= value < 1 << 63:
        return value
    if shape is str and isinstance(value, str) and len(value) <= _MAX_TEXT:
        return value
    if isinstance(shape, str) and value == shape:
        return value
    if (shape is bool and isinstance(value, bool)) or (shape is None and value is None):
        return value
    raise ValueError("a value of the wrong type or size")
