"""The results of disk_info on many hosts, as one report. Storage may be shared, so orphans are decided here."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, get_args

from ...module_utils._fleet.audit.findings import Severity
from ...module_utils._fleet.audit.mounts import FileId

VERSION = 1
SEVERITIES: tuple[str, ...] = get_args(Severity)

Fields = Mapping[str, Any]
_ON = ("running", "paused")
_LISTS = ("disks", "snapshots", "checkpoints", "shared", "storage")


def report(results: Mapping[str, Fields | None], left_out: Sequence[str] = ()) -> dict[str, Any]:
    """`left_out` are the hosts that --limit has taken out of the play."""
    read = {host: result for host, result in results.items() if result and "findings" in result}
    errors = {host: _why_not_read(result) for host, result in results.items() if host not in read}
    doubts = [f"{host} was not audited." for host in errors]
    if left_out:
        doubts.append(f"--limit has left out {', '.join(left_out)}.")
    doubts += [f"{host}: {doubt}" for host, result in read.items() for doubt in result["doubts"]]
    orphans = _orphans(read, is_certain=not doubts)
    running = {(x["domain"], host) for host, each in read.items() for x in each["disks"] if x["state"] in _ON}
    hosts, findings = {}, []
    for host in results:
        result = read.get(host, {})
        own = [{**each, "host": host} for each in result.get("findings", ()) if each["kind"] != "orphan"]
        own = [each for each in own if not _is_seen_from_afar(each, running)]
        findings += [*own, *orphans[host]]
        hosts[host] = {
            "error": errors.get(host),
            "time": result.get("time"),
            "bytes_to_gain": sum(map(gain_of, result.get("disks", ()))),
            **{name: list(result.get(name, ())) for name in _LISTS},
        }
    findings.sort(key=lambda finding: SEVERITIES.index(finding["severity"]))
    return {"version": VERSION, "doubts": doubts, "findings": findings, "hosts": hosts}


def gain_of(disk: Fields) -> int:
    """The free space that a merge would gain."""
    merge = disk["merge"]
    return max(0, int(merge["bytes_freed"] - merge["bytes_added"])) if merge else 0


def may_be_same(one: FileId, other: FileId) -> bool:
    """For two files of one name. If that cannot be told, they may."""
    if one.origin and other.origin and one.origin != other.origin:
        return False
    return one.inode is None or other.inode is None or one.inode == other.inode


def _is_seen_from_afar(finding: Fields, running: set[tuple[str, str]]) -> bool:
    """Where locks do not cross hosts, the bitmaps of a domain that runs on another look as they do after a crash."""
    if finding["kind"] != "broken_checkpoint" or (finding["domain"], finding["host"]) in running:
        return False
    return any(domain == finding["domain"] for domain, _host in running)


def _why_not_read(result: Fields | None) -> str:
    if not result or result.get("skipped"):
        return "It has not been audited in this play."
    cause = " ".join(str(result.get("msg", "")).split())
    return f"It is unreachable. {cause}" if result.get("unreachable") else f"Its audit has failed. {cause}"


def _orphans(results: Mapping[str, Fields], *, is_certain: bool) -> dict[str, list[dict[str, Any]]]:
    """By host. One that several hosts see is listed for the first."""
    used = defaultdict(list)
    for host, result in results.items():
        for each in result["used"]:
            used[each["name"]].append((host, FileId(**each)))
    found: dict[str, list[dict[str, Any]]] = defaultdict(list)
    listed: dict[str, list[tuple[FileId, dict[str, Any]]]] = defaultdict(list)
    for host, result in results.items():
        own = {each["path"]: each for each in result["findings"] if each["kind"] == "orphan"}
        for image in result["unused"]:
            file = FileId(**image["id"])
            if any(user != host and may_be_same(file, other) for user, other in used[file.name]):
                continue
            twins = (
                each for other, each in listed[file.name] if file.inode and other.inode and may_be_same(file, other)
            )
            if twin := next((each for each in twins if each["host"] != host), None):
                twin["also_on"].append(host)
                continue
            finding = {**own[image["path"]], "host": host, "also_on": [], "certain": is_certain}
            finding.update(disk_usage=image["disk_usage"], msg=_verdict(finding["msg"], is_certain, len(results)))
            found[host].append(finding)
            listed[file.name].append((file, finding))
    return found


def _verdict(msg: str, is_certain: bool, hosts: int) -> str:
    if is_certain:
        return f"{msg} No other host of the play uses it either." if hosts > 1 else msg
    return (
        msg if "That is uncertain" in msg else f"{msg} That is uncertain, since not all that other hosts use is known."
    )
