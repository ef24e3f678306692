# GNU General Public License v3.0+ (see COPYING or https://www.gnu.org/licenses/gpl-3.0.txt)

from __future__ import annotations

DOCUMENTATION = r"""
name: disk_table
short_description: Show the results of disk_merge, disk_resize or domain_snapshot as a table
version_added: 1.0.0
author: The hermetic.disk maintainers
description:
  - Makes a row for each disk, with notes below on what was skipped, has failed, is shared or is left behind.
  - The last line names the sandbox that parsed the images.
positional: kind
options:
  _input:
    description:
      - Results of M(hermetic.disk.disk_merge), M(hermetic.disk.disk_resize) or M(hermetic.disk.domain_snapshot), as a
        loop registers them.
    type: list
    elements: dict
    required: true
  kind:
    description: The module that they come from. V(snapshots) has one row for all results of a domain.
    type: str
    choices: [merge, resize, snapshots]
    default: merge
  check_mode:
    description: Whether the results are a forecast. The table then says C(would merge) or C(would resize).
    type: bool
    default: false
    version_added: 1.1.0
"""

EXAMPLES = r"""
- name: Merge the snapshots of two domains
  hermetic.disk.disk_merge:
    domain: "{{ item }}"
  loop: [web1, db1]
  register: merged

- name: Show what was merged
  hermetic.disk.show_lines:
    lines: "{{ merged.results | hermetic.disk.disk_table(check_mode=ansible_check_mode) }}"
"""

RETURN = r"""
_value:
  description: The lines of the table, which M(hermetic.disk.show_lines) prints.
  type: list
  elements: str
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from ansible.errors import AnsibleFilterError

from ..module_utils._protocol.units import short_size
from ..plugin_utils._text import columns, printable

Row = Mapping[str, Any]

_FORECASTS = {"merged": "would merge", "resized": "would resize"}


def disk_table(results: Iterable[Row], kind: str = "merge", *, check_mode: bool = False) -> list[str]:
    if kind == "snapshots":
        return _snapshot_table(results, check_mode=check_mode)
    if kind not in ("merge", "resize"):
        raise AnsibleFilterError(f"disk_table: the kind {kind!r} is neither merge nor resize nor snapshots.")
    results = [result for result in results if not result.get("skipped")]
    rows = [row for result in results for row in _rows(result)]
    if kind == "merge":
        cells = [["DISK", "LAYERS", "MOVED", "FREED", "RESULT"], *map(_merge_cells, rows)]
        totals = (short_size(sum(row.get(field, 0) for row in rows)) for field in ("bytes_committed", "bytes_freed"))
        cells += [["total", "", *totals, ""]] if len(rows) > 1 else []
    else:
        cells = [["DISK", "BEFORE", "AFTER", "RESULT"], *map(_resize_cells, rows)]
    if check_mode:
        cells = [[*line[:-1], _FORECASTS.get(line[-1], line[-1])] for line in cells]
    notes = [f"{row['disk']} - {note}" for row in rows for note in _notes(row)]
    notes += [f"{name} - shut down, then started again" for result in results for name in _restarted(result)]
    if sandboxes := sorted({result["sandbox"] for result in results if result.get("sandbox")}):
        notes.append(f"Images were parsed in the {' and the '.join(sandboxes)} sandbox.")
    return _lines(cells, notes)


def _snapshot_table(results: Iterable[Row], *, check_mode: bool) -> list[str]:
    by_domain: dict[str, list[Row]] = {}
    for result in results:
        if "skip_reason" not in result:  # Ansible has not run the module.
            by_domain.setdefault(_name(result), []).append(result)
    cells, notes = [["DOMAIN", "TAKEN", "CONSISTENCY", "DELETED", "RESULT"]], []
    for name, own in by_domain.items():
        taken = next((result for result in own if result.get("taken")), {})
        removed = [each for result in own for each in result.get("snapshots_removed", ())]
        outcome = _snapshot_outcome(own, check_mode=check_mode)
        cells.append([name, taken.get("taken", "-"), taken.get("consistency", "-"), str(len(removed) or "-"), outcome])
        notes += [f"{name} - {result['msg']}" for result in own if result.get("msg")]
        notes += [f"{name} - deleted: {', '.join(removed)}"] if removed else []
        waiting = (each for result in own for each in result.get("snapshots_waiting", ()))
        notes += [f"{name} - {each['name']} is due, and stays. {each['msg']}" for each in waiting]
    return _lines(cells, notes)


def _snapshot_outcome(results: list[Row], *, check_mode: bool) -> str:
    for result in results:
        if result.get("failed"):
            return _outcome({**result, "status": "failed"})
    if any(result.get("changed") for result in results):
        return "would rotate" if check_mode else "rotated"
    return "skipped" if any(result.get("skipped") for result in results) else "unchanged"


def _lines(cells: list[list[str]], notes: list[str]) -> list[str]:
    return columns(cells) + [printable(note) for note in notes]


def _rows(result: Row) -> list[Row]:
    if "disks" in result:
        return list(result["disks"])
    return [{**result, "disk": _name(result), "status": "failed"}]


def _restarted(result: Row) -> list[str]:
    return list(result.get("restarted_domains") or [_name(result)]) if result.get("restarted") else []


def _name(result: Row) -> str:
    item = result.get(result.get("ansible_loop_var", "item")) or result.get("invocation", {}).get("module_args", "?")
    if not isinstance(item, Mapping):
        return str(item)
    return ":".join(str(item[key]) for key in ("path", "name", "domain", "target") if item.get(key) is not None)


def _merge_cells(row: Row) -> list[str]:
    layers = f"{len(row['chain_before'])} -> {len(row['chain'])}" if row.get("chain") else "-"
    about = "~" if row.get("estimated") else ""
    sizes = (about + short_size(row[field]) if row.get(field) else "-" for field in ("bytes_committed", "bytes_freed"))
    return [row["disk"], layers, *sizes, _outcome(row)]


def _resize_cells(row: Row) -> list[str]:
    sizes = (short_size(row[field]) if field in row else "-" for field in ("old_virtual_size", "new_virtual_size"))
    return [row["disk"], *sizes, _outcome(row)]


def _outcome(row: Row) -> str:
    return f"FAILED ({row.get('error_code', 'unexpected')})" if row["status"] == "failed" else str(row["status"])


def _notes(row: Row) -> Iterator[str]:
    if row.get("msg"):
        yield str(row["msg"])
    if row["status"] == "failed" and row.get("changed"):
        yield "something was changed before the failure"
    if row["status"] == "merged" and "target" not in row and row["chain"][0] != row["chain_before"][0]:
        yield f"the VM must use {row['chain'][0]} from now on"
    for layer in row.get("shared", [])[:1]:
        yield f"{layer['path']} and all below it are shared with {layer['user']}"
    if row.get("live") and row["status"] != "failed":
        yield "live" + (f", with the guest held for {row['paused_seconds']:.2f} s" if row.get("paused_seconds") else "")
    if row.get("bytes_extended"):
        yield f"volume extended by {short_size(row['bytes_extended'])}"
    if row.get("snapshots_removed"):
        yield f"snapshots dropped: {', '.join(row['snapshots_removed'])}"
    if row.get("checkpoints_removed"):
        yield f"checkpoints dropped, so the next backup must be full: {', '.join(row['checkpoints_removed'])}"
    if row.get("vanished"):
        yield f"deleted earlier, and still named in libvirt until now: {', '.join(row['vanished'])}"
    for name in row.get("obsolete", []):
        yield f"{name} is left behind"


class FilterModule:
    def filters(self) -> dict[str, Callable[..., list[str]]]:
        return {"disk_table": disk_table}
