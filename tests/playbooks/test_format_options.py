"""The options that `ansible-doc` and the manual list for each format are those that the code accepts."""

import importlib
import re
from collections import defaultdict

import pytest
import yaml
from ansible_collections.hermetic.disk.plugins.doc_fragments.formats import ModuleDocFragment
from ansible_collections.hermetic.disk.plugins.module_utils._formats.options import Options
from ansible_collections.hermetic.disk.plugins.module_utils._protocol.wire import WRITABLE_FORMATS
from support.runners import MODULES, ROOT

OF_A_PARENT = {"backing_file", "backing_fmt"}
"""Only image_measure takes these among a format's options, and its own documentation says so."""
OTHER_SPELLINGS = {"true", "false", "yes", "no", "0.1"}

each_format = pytest.mark.parametrize("format", WRITABLE_FORMATS)


def documented(format):
    """The text of the notes on each option."""
    texts = defaultdict(str)
    for note in yaml.safe_load(ModuleDocFragment.DOCUMENTATION)["notes"]:
        if found := re.match(rf"For (?:every format|{format}), C\((\w+)\)", note):
            texts[found[1]] += note
    return texts


def values_in(text):
    return set(re.findall(r"V\((.*?)\)", text))


def accepted(engine, format):
    """The refusal of an unknown option lists the known ones."""
    refusal = engine.refused(
        "invalid_argument", "image_measure", size="1G", target_format=format, target_options={"unknown": 1}
    )
    return set(re.findall(r"\w+", refusal.msg.partition("which has")[2])) - OF_A_PARENT


@each_format
def test_ansible_doc_lists_every_option(engine, format):
    assert set(documented(format)) == accepted(engine, format)


@each_format
def test_the_manual_lists_every_option(engine, format):
    section = (ROOT / "docs/converting.md").read_text().partition("\n## Options\n")[2].partition("\n## ")[0]
    listed, of_format = set(), None
    for first, names in re.findall(r"^\|(.*?)\|(.*?)\|", section, re.MULTILINE):
        of_format = first.strip() or of_format
        if of_format in ("all", format):
            listed.update(re.findall(r"`(\w+)`", names))

    assert listed == accepted(engine, format)


@each_format
def test_ansible_doc_lists_every_choice(engine, monkeypatch, format):
    offered, choose = {}, Options.choice

    def spy(options, name, choices):
        offered[name] = set(choices) - OTHER_SPELLINGS
        return choose(options, name, choices)

    monkeypatch.setattr(Options, "choice", spy)
    engine("image_measure", size="1G", target_format=format)

    listed = {name: values_in(text) for name, text in documented(format).items() if name in offered}
    assert listed == {name: choices for name, choices in offered.items() if name not in OF_A_PARENT}


@each_format
def test_every_listed_value_is_accepted(engine, format):
    for name, text in documented(format).items():
        for value in values_in(text):
            parent = {"backing_file": "parent"} if value == "differencing" else {}
            assert engine("image_measure", size="1G", target_format=format, target_options={name: value, **parent})


@each_format
def test_an_image_made_without_options_has_the_listed_defaults(engine, tmp_path, format):
    """image_create refuses an existing image that lacks one of the given options."""
    defaults = {
        name: found[1]
        for name, text in documented(format).items()
        if (found := re.search(r"V\((\S+)\) \(default", text))
    }
    image = {"path": tmp_path / "disk", "size": "8M", "format": format}
    engine("image_create", **image)

    assert defaults
    assert not engine("image_create", **image, options=defaults).changed


@pytest.mark.parametrize("module", ["image_create", "image_measure", "repo_image"])
def test_the_modules_that_take_these_options_show_them(module):
    documentation = yaml.safe_load(importlib.import_module(f"{MODULES}.{module}").DOCUMENTATION)

    assert "hermetic.disk.formats" in documentation["extends_documentation_fragment"]
