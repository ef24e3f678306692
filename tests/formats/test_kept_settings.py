"""What a copy or a child takes from an image of its own format."""

import pytest
from support.operations import assert_settled
from support.qemu import K, M, assert_same, pattern
from support.vhdx import PHYSICAL, Vhdx
from support.vmdk import Vmdk

HARDWARE = {
    "ddb.adapterType": "lsilogic",
    "ddb.virtualHWVersion": "13",
    "ddb.toolsVersion": "12325",
    "ddb.geometry.cylinders": "3",
    "ddb.geometry.heads": "64",
    "ddb.geometry.sectors": "32",
    "ddb.toolsInstallType": "4",
}


def with_hardware(disk, hardware):
    lines = "".join(f'{key} = "{value}"\n' for key, value in hardware.items())
    return disk.set_text(disk.text[: disk.text.index(b"ddb.")] + lines.encode())


@pytest.fixture
def source(tmp_path):
    return with_hardware(Vmdk(tmp_path / "source.vmdk").create(4 * M).put(K, pattern(1, K)), HARDWARE)


def hardware_of(disk):
    return {key: disk.value(key) for key in HARDWARE}


@pytest.mark.parametrize("subformat", [None, "streamOptimized", "twoGbMaxExtentFlat"])
def test_a_vmdk_keeps_its_hardware(engine, tmp_path, source, subformat):
    dest = Vmdk(tmp_path / "dest.vmdk")
    task = {"path": source, "dest": dest, "target_format": "vmdk", "target_options": {"subformat": subformat}}
    engine("image_convert", **task)
    assert hardware_of(dest) == HARDWARE
    assert_same(dest.content(), source.content())
    assert_settled(engine, tmp_path, "image_convert", **task)


@pytest.mark.parametrize(
    ("options", "changed"),
    [
        ({"hwversion": 19}, {"virtualHWVersion": "19"}),
        ({"compat6": True}, {"virtualHWVersion": "6"}),
        ({"compat6": False, "adapter_type": "lsilogic"}, {}),
        ({"toolsversion": 1}, {"toolsVersion": "1"}),
        (
            {"adapter_type": "ide"},
            {"adapterType": "ide", "geometry.cylinders": "8", "geometry.heads": "16", "geometry.sectors": "63"},
        ),
    ],
)
def test_the_task_has_the_last_word(engine, tmp_path, source, options, changed):
    dest = Vmdk(tmp_path / "dest.vmdk")
    task = {"path": source, "dest": dest, "target_format": "vmdk", "target_options": options}
    engine("image_convert", **task)
    assert hardware_of(dest) == {**HARDWARE, **{f"ddb.{key}": value for key, value in changed.items()}}
    assert_settled(engine, tmp_path, "image_convert", **task)


def test_a_child_has_its_parents_hardware(engine, tmp_path, source):
    snapshot = with_hardware(source.child("snapshot.vmdk"), {})
    copy, child = Vmdk(tmp_path / "copy.vmdk"), Vmdk(tmp_path / "child.vmdk")
    engine("image_convert", path=snapshot, dest=copy, target_format="vmdk")
    engine("image_create", path=child, format="vmdk", backing_file="snapshot.vmdk")
    assert hardware_of(copy) == hardware_of(child) == HARDWARE
    assert_same(child.content(), source.content())


def test_a_copy_with_other_hardware_that_the_task_does_not_name_stays(engine, tmp_path, source):
    source.img("convert", "-O", "vmdk", source, "dest.vmdk")
    assert_settled(engine, tmp_path, "image_convert", path=source, dest=tmp_path / "dest.vmdk", target_format="vmdk")


@pytest.mark.parametrize("physical", [512, 4096])
def test_a_vhdx_keeps_its_physical_sector_size(engine, tmp_path, physical):
    source, dest = Vhdx(tmp_path / "source.vhdx").build(M).store(0, pattern(1, K)), Vhdx(tmp_path / "dest.vhdx")
    source.poke(source.item(PHYSICAL)[0], physical.to_bytes(4, "little"))
    task = {"path": source, "dest": dest, "target_format": "vhdx"}
    engine("image_convert", **task)
    assert dest.number(dest.item(PHYSICAL)[0], 4) == physical
    assert_same(dest.content(), source.content())
    assert_settled(engine, tmp_path, "image_convert", **task)
