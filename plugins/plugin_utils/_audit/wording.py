"""What the terminal and the page say in the same words."""

from __future__ import annotations

import json
import os
from collections import Counter
from collections.abc import Sequence

from ...module_utils._protocol.units import short_duration, short_size
from .fleet import SEVERITIES, Fields, gain_of

_NOUNS = {"error": "error", "warning": "warning", "info": "note"}


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def tally(findings: Sequence[Fields]) -> str:
    counts = Counter(finding["severity"] for finding in findings)
    return ", ".join(counted(counts[each], _NOUNS[each]) for each in SEVERITIES if counts[each]) or "no findings"


def subject_of(finding: Fields) -> str:
    return ":".join(filter(None, (finding["domain"], finding["target"])))


def task_of(remedy: Fields) -> str:
    """One line of YAML."""
    ((module, arguments),) = remedy.items()
    pairs = ", ".join(f"{name}: {json.dumps(value, ensure_ascii=False)}" for name, value in arguments.items())
    return f"{module}: {{{pairs}}}"


def summary_of(disk: Fields) -> str:
    parts = [f"{short_size(disk['virtual_size'])} in {counted(disk['depth'], 'layer')}"] if disk["chain"] else []
    if merge := disk["merge"]:
        parts.append(f"a merge would move {short_size(merge['bytes_committed'])} and free {short_size(gain_of(disk))}")
    return "; ".join(parts)


def name_of(layer: Fields, disk: Fields) -> str:
    """A lower layer is named without its folder if that is the active layer's."""
    path: str = layer["path"]
    is_beside = path != disk["path"] and os.path.dirname(path) == os.path.dirname(disk["path"])
    return os.path.basename(path) if is_beside else path


class Ages:
    """Those of a host's snapshots."""

    def __init__(self, host: Fields) -> None:
        self._ages = {(each["domain"], each["name"]): each["age"] for each in host["snapshots"]}

    def snapshots_in(self, layer: Fields, disk: Fields) -> str:
        return ", ".join(self.named(disk["domain"], name) for name in layer["snapshots"])

    def named(self, domain: str, name: str) -> str:
        age = self._ages.get((domain, name))
        return name if age is None else f"{name} ({short_duration(age)})"
