"""Options as YAML delivers them, and names that must stay text."""

import os

import pytest
import yaml
from support.qemu import Disk, G, K, M, assert_same, fingerprint

ODD_NAMES = ["a b", "a,b=c", "'\"", "-rf", "{{ 6 * 7 }}", "$(touch x)`y`", "ディスク диск", "a\nb", "50%s", "a\\b"]


def typed(text):
    return yaml.safe_load("{" + text + "}")


@pytest.mark.parametrize(
    ("text", "size"),
    [
        ("size: 1G, preallocation: off", G),
        ("size: 1G, preallocation: Metadata", G),
        ("size: 1G, format: QCOW2", G),
        ("size: 1.5g", 3 * G // 2),
        ("size: 1_073_741_824", G),
        ("size: 0x40000000", G),
        ("size: 2097152.0", 2 * M),
        ("size: '+1024'", M + K),
        ("size: +1M", 2 * M),
        ("size: -1024, shrink: yes", M - K),
        ("min_size: 010", M),
    ],
)
def test_the_obvious_size(qemu, engine, text, size):
    disk = qemu.create("disk", M)

    engine("image_resize", path=disk, **typed(text))

    assert disk.size == size


@pytest.mark.parametrize(
    ("module", "text", "code", "cause"),
    [
        ("image_resize", "size: +1024", "shrink_refused", "plus sign"),
        ("image_resize", "size: +1024, shrink: yes", "would_lose_data", "plus sign"),
        ("image_resize", "size: 010", "shrink_refused", "leading zero"),
        ("image_resize", "size: 1.5", "invalid_argument", "Add a unit, as in 1.5G"),
        ("image_resize", "size: off", "invalid_argument", "size: False is not a size"),
        ("image_resize", "size: [1G]", "invalid_argument", "is not a size"),
        ("image_resize", "size: ''", "invalid_argument", "is not a size"),
        ("image_resize", "size: null", "invalid_argument", "size"),
        ("image_resize", "min_size: +1G", "invalid_argument", "min_size: '+1G' is not a size"),
        ("image_resize", "size: 1G, preallocation: on", "invalid_argument", "is not one of off, metadata"),
        ("image_resize", "size: 1G, format: off", "unsupported", "is not one of raw"),
        ("image_resize", "size: 1G, allowed_paths: ['']", "invalid_argument", "allowed_paths"),
        ("image_merge", "keep: 1.5", "invalid_argument", "keep"),
        ("image_merge", "rate_limit: 10MB", "invalid_argument", "10MiB"),
        ("image_commit", "overlay: off", "invalid_argument", "one of: empty, keep, delete"),
        ("image_check", "repair: yes", "invalid_argument", "one of: none, leaks, all"),
        ("image_rebase", "backing_file: ~/x", "not_found", os.path.expanduser("~/x")),
        ("image_measure", "target_options: {cluster_size: 1.5}", "invalid_argument", "cluster_size"),
        ("image_measure", "target_options: {compat: 1.10, extended_l2: maybe}", "invalid_argument", "extended_l2"),
        ("image_convert", "dest: /nowhere/folder/", "invalid_argument", "ends with a slash"),
    ],
)
def test_a_message_that_names_the_cause(qemu, run, module, text, code, cause):
    top = qemu.chain(2)[-1]
    before = fingerprint(qemu.folder)

    assert cause in run.refused(code, module, path=top, **typed(text)).msg

    assert fingerprint(qemu.folder) == before


def test_a_home_folder_a_trailing_slash_and_a_limit_that_is_off(qemu, engine, monkeypatch):
    base, _middle, top = qemu.chain(3)
    monkeypatch.setenv("HOME", str(qemu.folder))

    result = engine("image_merge", **typed("path: ~/2.qcow2/, base: 0.qcow2/, allowed_paths: ~/, rate_limit: off"))

    assert result.chain == [str(top), str(base)]
    assert [image["path"] for image in engine("image_info", paths="~/").images] == [str(base), str(top)]


@pytest.mark.parametrize("name", [*ODD_NAMES, os.fsdecode(b"caf\xe9")])
def test_a_name_stays_text_through_an_images_life(qemu, engine, name):
    source, folder = qemu.create("source", M).write(0, K, 1), qemu.folder / name
    folder.mkdir()
    base, middle, top = (Disk(folder / f"{name}{end}") for end in ("", ".1", ".2"))

    engine("image_convert", path=source, dest=base)
    for child, parent in ((middle, base), (top, middle)):
        engine("image_create", path=child, backing_file=parent.path.name)
    middle.write(K, K, 2)
    base.snapshot(name)
    assert engine("image_merge", path=top).removed == [str(middle)]

    (entry,) = engine("image_info", path=top).images
    assert (entry["backing_file"], entry["chain"][0]["snapshots"][0]["name"]) == (name, name)
    assert_same(top.content(), b"\1" * K + b"\2" * K + bytes(M - 2 * K))
    assert sorted(os.listdir(folder)) == [name, f"{name}.2"]
