"""One host of a report, in the text format of Prometheus, for the node exporter's textfile collector."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import get_args

from ...module_utils._fleet.audit.findings import Kind
from .._text import printable
from .fleet import SEVERITIES, Fields, gain_of

_Sample = tuple[Mapping[str, str], int]


def text(report: Fields, name: str) -> str:
    host, findings = report["hosts"][name], [each for each in report["findings"] if each["host"] == name]
    lines = list(_gauge("audit_success", "Whether the host could be audited.", [({}, int(not host["error"]))]))
    if host["error"]:
        return "\n".join([*lines, ""])

    def each_disk(figure: Callable[[Fields], int]) -> list[_Sample]:
        return [({"domain": x["domain"], "target": x["target"]}, figure(x)) for x in host["disks"] if x["chain"]]

    counts = Counter((each["kind"], each["severity"]) for each in findings)
    kinds: list[_Sample] = [
        ({"kind": kind, "severity": x}, counts[kind, x]) for kind in get_args(Kind) for x in SEVERITIES
    ]
    oldest: dict[str, int] = {}
    for each in host["snapshots"]:
        oldest[each["domain"]] = min(each["created"], oldest.get(each["domain"], each["created"]))
    orphans = sum(each["disk_usage"] for each in findings if each["kind"] == "orphan")
    gauges: list[tuple[str, str, list[_Sample]]] = [
        ("audit_timestamp_seconds", "When the host was audited.", [({}, host["time"])]),
        ("findings", "The number of findings.", kinds),
        ("chain_layers", "The number of layers of a disk.", each_disk(lambda disk: disk["depth"])),
        ("virtual_size_bytes", "The size that the guest sees.", each_disk(lambda disk: disk["virtual_size"])),
        ("usage_bytes", "The space that all layers of a disk take.", each_disk(lambda disk: disk["disk_usage"])),
        ("merge_gain_bytes", "The space that merging a disk would free.", each_disk(gain_of)),
        (
            "oldest_snapshot_timestamp_seconds",
            "When a domain's oldest snapshot was taken.",
            [({"domain": domain}, created) for domain, created in oldest.items()],
        ),
        ("storage_size_bytes", "The size of a filesystem or pool.", _each_storage(host, "size")),
        ("storage_free_bytes", "Its free space.", _each_storage(host, "free")),
        ("orphan_bytes", "The space that images take which no domain uses.", [({}, orphans)]),
        ("orphans_certain", "Whether every host and chain could be read.", [({}, int(not report["doubts"]))]),
    ]
    return "\n".join([*lines, *(line for gauge in gauges for line in _gauge(*gauge)), ""])


def _each_storage(host: Fields, figure: str) -> list[_Sample]:
    return [({"path": each["path"]}, each[figure]) for each in host["storage"]]


def _gauge(name: str, meaning: str, samples: Iterable[_Sample]) -> Iterator[str]:
    """The collector drops the whole file if it has one series twice."""
    yield f"# HELP hermetic_disk_{name} {meaning}"
    yield f"# TYPE hermetic_disk_{name} gauge"
    series = {",".join(f'{key}="{_escaped(text)}"' for key, text in labels.items()): x for labels, x in samples}
    for labels, value in series.items():
        yield f"hermetic_disk_{name}{{{labels}}} {value}" if labels else f"hermetic_disk_{name} {value}"


def _escaped(value: str) -> str:
    return printable(value).replace("\\", "\\\\").replace('"', '\\"')
