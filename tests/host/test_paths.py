"""Where references inside an image may lead."""

import os
from unittest import mock

import pytest
from support.qemu import Disk, K, M, assert_same, fingerprint


def pointing_at(qemu, reference, name="vm/top.qcow2"):
    disk = qemu.create(name, M)
    disk.img("rebase", "-u", "-b", reference, "-F", "raw", disk)
    return disk


@pytest.fixture
def secret(qemu):
    return qemu.create("vm-other/secret", M, "raw")


@pytest.mark.parametrize("way", ["absolute", "dots", "link", "linked folder", "missing"])
def test_references_outside_the_folder_are_refused(qemu, engine, secret, way):
    references = {
        "absolute": secret,
        "dots": "../vm-other/secret",
        "link": "link",
        "linked folder": "folder/secret",
        "missing": "../vm-other/none",
    }
    top = pointing_at(qemu, references[way])
    (qemu.folder / "vm/link").symlink_to(secret)
    (qemu.folder / "vm/folder").symlink_to(secret.path.parent)

    assert "allowed_paths" in engine.refused("not_allowed", "image_measure", path=top).msg


@pytest.mark.parametrize("entry", ["..", "../vm-other", "../vm-other/", "../vm-other/secret"])
def test_allowed_paths_grants_reading_only(qemu, engine, secret, entry):
    top = secret.overlay("../vm/top.qcow2").write(0, K, 1)

    assert engine("image_measure", path=top, allowed_paths=[entry]).virtual_size == M
    assert "name it in base" in engine.refused("not_allowed", "image_commit", path=top, allowed_paths=[entry]).msg
    assert secret.holds(0, M, 0)


def test_a_named_base_is_allowed_and_written(qemu, engine, secret):
    engine("image_commit", path=secret.overlay("../vm/top.qcow2").write(0, K, 1), base=secret)

    assert secret.holds(0, K, 1)


def test_a_data_file_elsewhere_is_read_but_never_written(qemu, engine, secret):
    disk = qemu.create("vm/disk.qcow2", M, data_file=str(secret))
    before = fingerprint(qemu.folder)

    engine.refused("not_allowed", "image_measure", path=disk)
    assert engine("image_measure", path=disk, allowed_paths=[".."]).virtual_size == M
    engine.refused("not_allowed", "image_resize", path=disk, size="2M", allowed_paths=[".."])
    assert fingerprint(qemu.folder) == before


def test_references_start_beside_a_link_as_for_qemu(qemu, engine):
    qemu.create("vm/base", M, "raw").write(0, 64 * K, 1)
    (qemu.folder / "vm/link").symlink_to(pointing_at(qemu, "base", "store/top.qcow2"))
    link = Disk(qemu.folder / "vm/link")

    assert engine("image_measure", path=link).required == link.measure()[0]


def test_a_link_swapped_in_after_the_first_look_is_caught(qemu, engine, secret):
    base = qemu.create("vm/base", M, "raw")
    top, real_open = pointing_at(qemu, "base"), os.open

    def swap_and_open(path, *arguments):
        if path == str(base):
            base.path.unlink()
            base.path.symlink_to(secret)
        return real_open(path, *arguments)

    with mock.patch.object(os, "open", swap_and_open):
        engine.refused("not_allowed", "image_measure", path=top)


@pytest.mark.parametrize(
    ("reference", "code", "cause"),
    [
        ("missing", "not_found", "No such file"),
        ("pipe", "invalid_argument", "a pipe"),
        (".", "invalid_argument", "a folder"),
        ("top.qcow2", "corrupt", "loop"),
        ("null-co://", "unsupported", "not a local file"),
    ],
)
def test_a_reference_to_no_image_names_the_cause(qemu, engine, reference, code, cause):
    top = qemu.create("top.qcow2", M).poke(8, (4096).to_bytes(8, "big") + len(reference).to_bytes(4, "big"))
    top.poke(4096, reference.encode())
    os.mkfifo(qemu.folder / "pipe")

    message = engine.refused(code, "image_info", path=top).msg

    assert cause in message
    assert str(top) in message


def test_a_device_needs_an_absolute_entry(qemu, engine, loop_device):
    device = loop_device(qemu.create("backing", M, "raw").write(0, K, 1))
    os.mknod(qemu.folder / "node", 0o60600, device.stat().st_rdev)
    top = pointing_at(qemu, "node", "top.qcow2").write(K, K, 2)
    expected = top.content()

    engine.refused("not_allowed", "image_measure", path=top)
    assert engine("image_measure", path=top, allowed_paths=[qemu.folder]).allocated_bytes == M
    engine.refused("not_allowed", "image_commit", path=top, allowed_paths=[qemu.folder])
    engine("image_commit", path=top, base="node", ignore_dependents=True)
    assert_same(device.read_bytes(), expected)


@pytest.mark.parametrize(("module", "options"), [("image_merge", {"keep": 0}), ("image_resize", {"size": "2M"})])
def test_another_image_is_not_taken_for_a_data_file(qemu, engine, module, options):
    qemu.create("victim", M)
    top = qemu.create("base", M).overlay("top", data_file="data")
    top.img("amend", "-o", "data_file=victim", top)
    before = fingerprint(qemu.folder)

    engine.refused("not_allowed", module, path=top, **options)

    assert fingerprint(qemu.folder) == before
