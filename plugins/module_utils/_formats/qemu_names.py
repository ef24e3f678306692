"""The local files behind a name as qemu reads it, such as `file:/a/b` or `json:{"file.filename": "/a/b"}`."""

from __future__ import annotations

import json
from collections.abc import Iterator

_PLAIN = ("file", "host_device", "host_cdrom")
_FILTERS = ("blkdebug", "blkverify")
"""Each is followed by two names with a colon between them."""
_KEYS = ("filename", "x-image", "x-raw")
_DEEPEST = 16


def has_protocol(name: str) -> bool:
    return ":" in name.partition("/")[0]


def local_files(name: str, depth: int = 0) -> Iterator[str]:
    """Nothing for a name on the network. qemu starts each relative one at its working directory."""
    protocol, _, rest = name.partition(":")
    if not has_protocol(name):
        yield name
    elif protocol in _PLAIN:
        yield rest
    elif protocol in _FILTERS and depth < _DEEPEST:
        first, _, second = rest.partition(":")
        yield first
        yield from local_files(second, depth + 1)
    elif protocol == "json" and depth < _DEEPEST:
        for value in _file_names(_parsed(rest)):
            if has_protocol(value):
                yield value  # Beside a `driver`, it is taken as it stands.
            yield from local_files(value, depth + 1)


def _parsed(text: str) -> object:
    for spelling in (text, text.replace("'", '"')):  # qemu takes single quotes too.
        try:
            return json.loads(spelling, strict=False)
        except (ValueError, RecursionError):
            continue
    return None


def _file_names(options: object) -> Iterator[str]:
    """Options may be nested, or spelled with dots."""
    waiting = [options]
    while waiting:
        item = waiting.pop()
        if isinstance(item, list):
            waiting += item
        elif isinstance(item, dict):
            for key, value in item.items():
                if isinstance(value, str) and key.rpartition(".")[2] in _KEYS:
                    yield value
                waiting.append(value)
