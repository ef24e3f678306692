"""The options that the repository's modules share, and checks on what users put in them."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

from .._host.task.params import Params
from .._protocol.errors import Code, DiskError
from .._protocol.units import parse_size
from .model import MAX_TEXT

REPO_OPTIONS: dict[str, dict[str, Any]] = {"repo": {"type": "path", "required": True}}
NAMED_OPTIONS: dict[str, dict[str, Any]] = {
    "name": {"type": "str", "required": True},
    "state": {"type": "str", "default": "present", "choices": ["present", "absent"]},
    "user_data": {"type": "raw"},
    "lock_timeout": {"type": "int", "default": 60},
}
PROGRESS_OPTIONS: dict[str, dict[str, Any]] = {
    "progress_file": {"type": "path"},
    "rate_limit": {"type": "raw"},
    "max_cores": {"type": "int"},
}

_MAX_DEPTH = 32
_SWITCHES = {"true": "on", "yes": "on", "false": "off", "no": "off"}


class Named(NamedTuple):
    """The image that a task is about. Its `user_data` stays as it is while that is None."""

    repo: str
    name: str
    is_wanted: bool
    user_data: object
    lock_timeout: int


def read_named(params: Params) -> Named:
    return Named(
        name=name(params.text("name"), "name"),
        is_wanted=params.text("state") == "present",
        user_data=user_data(params.raw("user_data")),
        repo=params.path("repo"),
        lock_timeout=params.number("lock_timeout"),
    )


def name(value: str, option: str) -> str:
    if not value:
        raise DiskError(Code.INVALID_ARGUMENT, f"{option} is empty. An image needs a name.")
    _require_short(len(value.encode(errors="surrogatepass")), option)
    return value


def user_data(value: object) -> object:
    level = [value]
    for _depth in range(_MAX_DEPTH + 1):
        nests = [item.values() if isinstance(item, dict) else item for item in level if isinstance(item, (dict, list))]
        level = [item for nest in nests for item in nest]
    if level:
        raise DiskError(Code.LIMIT_EXCEEDED, f"user_data is nested more than {_MAX_DEPTH} deep. Flatten it.")
    try:
        text = json.dumps(value, allow_nan=False, ensure_ascii=False, separators=(",", ":"))
    except (TypeError, ValueError) as error:
        raise DiskError(Code.INVALID_ARGUMENT, f"user_data cannot be stored as JSON: {error}.") from None
    _require_short(len(text.encode(errors="surrogatepass")), "user_data")
    return json.loads(text)


def is_same(one: object, other: object) -> bool:
    """Unlike in Python, true is not 1."""
    return json.dumps(one, sort_keys=True) == json.dumps(other, sort_keys=True)


def volume_options(values: Mapping[str, object]) -> dict[str, str]:
    """In one spelling, so that `64K` and `65536` do not call for a conversion. The format judges them."""
    spelled = {key: str(value).lower() for key, value in values.items() if value is not None}
    _require_short(len(json.dumps(spelled)), "options")
    if "cluster_size" in spelled:
        spelled["cluster_size"] = str(parse_size(values["cluster_size"], "cluster_size"))
    return {key: _SWITCHES.get(value, value) for key, value in spelled.items()}


def _require_short(length: int, option: str) -> None:
    if length > MAX_TEXT:
        raise DiskError(Code.LIMIT_EXCEEDED, f"{option} takes {length} bytes, and may take {MAX_TEXT}. Shorten it.")
