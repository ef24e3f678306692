"""Requests, answers and options are typed: mypy checks the source, and `validate` checks what arrives."""

from __future__ import annotations

import ast
import subprocess
import sys
from typing import Literal, NamedTuple

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._protocol import requests
from ansible_collections.hermetic.disk.plugins.module_utils._protocol.changes import FinishRequest, ResizeRequest
from ansible_collections.hermetic.disk.plugins.module_utils._protocol.values import LONGEST_TEXT, as_json, validate
from support.runners import ROOT


class Inner(NamedTuple):
    name: str


class Outer(NamedTuple):
    number: int
    flag: bool
    choice: Literal["a", "b"]
    numbers: list[int]
    inner: Inner | None


SOUND = Outer(1, True, "a", [0, 2], Inner("x"))


def test_a_value_comes_back_as_it_was_without_any_further_keys():
    assert validate(Outer, {**as_json(SOUND), "more": 1}) == SOUND
    assert type(validate(Outer, as_json(SOUND)).inner) is Inner


@pytest.mark.parametrize(
    ("field", "value"),
    [
        *(("number", value) for value in (-1, 1 << 63, True, 1.0, "1", None)),
        ("flag", 1),
        *(("choice", value) for value in ("c", ["a"], None)),
        *(("numbers", value) for value in ([-1], [True], {}, None)),
        *(("inner", value) for value in ({}, [], {"name": 1}, {"name": "x" * (LONGEST_TEXT + 1)})),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_does_not_fit_is_refused(field, value):
    with pytest.raises(ValueError, match="wrong type or size"):
        validate(Outer, {**as_json(SOUND), field: value})


@pytest.mark.parametrize("change", [FinishRequest(1), ResizeRequest(1, "exact", "off", False, False)])
def test_a_union_is_told_by_its_fields(change):
    image = requests.ImageFile(requests.FileFacts(0, "a", "/", 0, 0, False, None), None)

    arrived = validate(requests.Rehearse, as_json(requests.Rehearse(image, None, change))).change

    assert (type(arrived), arrived) == (type(change), change)


def test_a_misspelled_field_or_choice_fails_mypy():
    package = "ansible_collections.hermetic.disk.plugins.module_utils"
    program = f"""
from {package}._host.jobs.commit import CommitOptions
from {package}._host.merge.options import MergeOptions, MergeResult
def use(options: MergeOptions, result: MergeResult) -> object:
    options._replace(defer_delete=True), CommitOptions(options.image, None, "empty"), result.removed
    options._replace(defer_deletion=True)
    CommitOptions(options.image, None, "emtpy")
    return result.remowed
"""
    command = [sys.executable, "-m", "mypy", "--cache-dir=.cache/mypy-test", "--follow-imports=silent", "-c", program]

    output = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False).stdout

    assert [line.split(":")[1] for line in output.splitlines() if ": error: " in line] == ["6", "7", "8"], output


def test_nothing_is_used_that_only_fails_on_python_3_9_and_only_at_run_time():
    """`make test-python` tries the real one. It has no `|` for types, and no `__package__` inside a zip file."""
    sources = {file: ast.parse(file.read_text()) for file in ROOT.glob("plugins/module_utils/**/*.py")}
    nodes = [(file, node) for file, tree in sources.items() for node in ast.walk(tree)]
    records = [node for file, node in nodes if isinstance(node, ast.ClassDef) and file.parent.name == "_protocol"]
    fields = [ast.unparse(x.annotation) for record in records for x in record.body if isinstance(x, ast.AnnAssign)]

    assert "Format | None" in fields
    assert [text for text in fields if "| None]" in text] == []
    assert [file for file, node in nodes if isinstance(node, ast.Name) and node.id == "__package__"] == []
