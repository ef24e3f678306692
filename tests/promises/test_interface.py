"""A playbook that was written against a release keeps working."""

import json
import re
import shutil

from fleet.conftest import daemon, libvirt, pool  # noqa: F401
from promises.interface import RECORD, declared_by, returned_by
from support.runners import ROOT

RELEASED = {key: set(lines) for key, lines in json.loads(RECORD.read_text()).items()}


def is_released(owner, option):
    return any(line.startswith(f"option {owner}.{option} ") for line in RELEASED["offers"])


def could_break_a_playbook(demand):
    """A rule about a new module binds no old playbook, and neither does one that only limits a new option."""
    owner, kind, rule = demand.split(" ", 2)
    if not any(line.startswith(f"option {owner}.") for line in RELEASED["offers"]):
        return False
    released = [is_released(owner, name) for name in re.findall(r'"(\w+)"', rule)]
    if kind == "mutually_exclusive":
        return sum(released) > 1
    if kind == "required_one_of":  # It may offer one more way.
        old_ways = [name for name in json.loads(rule) if is_released(owner, name)]
        return f"{owner} {kind} {json.dumps(old_ways)}" not in RELEASED["demands"]
    return kind == "required" or any(released)


def breaks(root):
    now = declared_by(root)
    demanded = filter(could_break_a_playbook, now.demands - RELEASED["demands"])
    return sorted({*(RELEASED["offers"] - now.offers), *demanded})


def test_modules_options_defaults_codes_and_role_variables_are_as_released():
    assert breaks(ROOT) == []


def test_results_are_as_released(libvirt, pool):  # noqa: F811
    assert sorted(RELEASED["results"] - returned_by(ROOT, libvirt, pool)) == []


def test_each_kind_of_break_is_noticed(tmp_path):
    for name in ("plugins", "roles", "meta", "playbooks", "collections"):
        shutil.copytree(ROOT / name, tmp_path / name, symlinks=True)
    for file, old, new in (
        ("plugins/modules/image_merge.py", '"keep": {"type": "int"}', '"keep": {"type": "int", "required": True}'),
        ("plugins/modules/image_commit.py", '"default": "empty"', '"default": "keep"'),
        ("plugins/module_utils/_protocol/errors.py", '"in_use"', '"busy"'),
        ("roles/cold_merge/defaults/main.yml", "cold_merge_poll:", "cold_merge_interval:"),
    ):
        (tmp_path / file).write_text((tmp_path / file).read_text().replace(old, new))

    assert breaks(tmp_path) == [
        "error code in_use",
        'image_merge required ["keep"]',
        'option image_commit.overlay has the default "empty"',
        "variable cold_merge_poll is 10",
    ]
