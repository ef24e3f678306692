"""One host of a report, for the terminal: its disks, its storage, and last what is wrong."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterator

from ...module_utils._protocol.units import short_duration, short_size
from .._text import columns, printable
from . import wording
from .fleet import Fields
from .wording import Ages, counted

Branch = tuple[str, "list[Branch]"]


def lines(report: Fields, name: str) -> list[str]:
    host = report["hosts"][name]
    if host["error"]:
        return [printable(host["error"])]
    findings = [each for each in report["findings"] if each["host"] == name]
    found = [line for text, children in _domains(host) for line in (text, *_drawn(children))]
    found += [""] if found else []
    found += columns(
        [each["path"], each["type"], f"{short_size(each['free'])} free of {short_size(each['size'])}"]
        for each in host["storage"]
    )
    found += ["", *(line for finding in findings for line in _finding(finding))] if findings else []
    if any(not each.get("certain", True) for each in findings):
        found += ["The orphans are uncertain:", *(f"    {doubt}" for doubt in report["doubts"])]
    domains = len({disk["domain"] for disk in host["disks"]})
    total = f"{counted(domains, 'domain')}, {counted(len(host['disks']), 'disk')}: {wording.tally(findings)}."
    gain = f" Merging would free {short_size(host['bytes_to_gain'])}." if host["bytes_to_gain"] else ""
    return [printable(line) for line in (*found, "", total + gain)]


def _domains(host: Fields) -> Iterator[Branch]:
    ages, others = Ages(host), defaultdict(list)
    in_chains = {(disk["domain"], name) for disk in host["disks"] for x in disk["chain"] for name in x["snapshots"]}
    for each in host["snapshots"]:
        if (each["domain"], each["name"]) not in in_chains:
            others[each["domain"]].append(f"snapshot {ages.named(each['domain'], each['name'])}, outside the chain")
    for each in host["checkpoints"]:
        others[each["domain"]].append(f"checkpoint {each['name']} ({short_duration(each['age'])})")
    for domain, group in itertools.groupby(host["disks"], lambda disk: disk["domain"]):
        disks = list(group)
        state = disks[0]["state"] + (", and a task is at work on it" if disks[0]["busy"] else "")
        yield f"{domain} ({state})", [*(_disk(disk, ages) for disk in disks), *((text, []) for text in others[domain])]


def _disk(disk: Fields, ages: Ages) -> Branch:
    rows = []
    for layer in disk["chain"]:
        notes = [f"snapshot {ages.snapshots_in(layer, disk)}"] if layer["snapshots"] else []
        notes += [f"shared with {counted(layer['users'] - 1, 'other')}"] if layer["users"] > 1 else []
        rows.append([wording.name_of(layer, disk), layer["format"], short_size(layer["disk_usage"]), "; ".join(notes)])
    below = [*columns(rows), *filter(None, [disk["note"]])]
    return f"{disk['target']}  {wording.summary_of(disk)}".rstrip(), [(line, []) for line in below]


def _drawn(branches: list[Branch]) -> Iterator[str]:
    for number, (text, children) in enumerate(branches, 1):
        first, further = ("└─ ", "   ") if number == len(branches) else ("├─ ", "│  ")
        yield first + text
        yield from (further + line for line in _drawn(children))


def _finding(finding: Fields) -> Iterator[str]:
    yield f"{finding['severity'].upper()} {finding['kind']} {wording.subject_of(finding)}".rstrip()
    yield f"    {finding['msg']}"
    if finding["remedy"]:
        yield f"    - {wording.task_of(finding['remedy'])}"
