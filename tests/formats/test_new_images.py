"""image_create and image_convert for VMDK, VHD and VHDX."""

import hashlib
import json
import os
import random
import struct
import zlib
from unittest import mock

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._operations import build
from hypothesis import given, settings
from hypothesis import strategies as st
from support import libvhdi, vhd
from support.chains import scratch
from support.qemu import Disk, G, K, M, Qemu, T, assert_same, fingerprint, pattern
from support.vhd import Vhd
from support.vhdx import DISK_ID, FULL, NOT_PRESENT, ZERO, Vhdx
from support.vmdk import WRITABLE, Vmdk, small_extents

KINDS = {"vmdk": Vmdk, "vhd": Vhd, "vhdx": Vhdx}
SUBFORMATS = [
    *(("vmdk", subformat) for subformat in (*WRITABLE, "streamOptimized")),
    *((format, subformat) for format in ("vhd", "vhdx") for subformat in ("dynamic", "fixed")),
]


def files_of(disk):
    return disk.files if isinstance(disk, Vmdk) else {disk.path}


def assert_holds(disk, model):
    """To qemu and to libvmdk or libvhdi, and by the rules that neither enforces."""
    if isinstance(disk, Vmdk) and disk.chain[-1].value("createType") == "streamOptimized":
        assert_same(disk.content(), bytes(model))
        assert disk.by_libvmdk((0, len(model))) == (len(model), hashlib.sha256(model).hexdigest())
        assert disk.check().clean
    elif isinstance(disk, Vmdk):
        disk.assert_reads_as(bytes(model))
        disk.assert_in_step()
    else:
        assert_same(disk.content(), bytes(model))
        disk.assert_tidy() if isinstance(disk, Vhd) else disk.assert_sound()


def draw_options(dice, format, subformat):
    options = {"subformat": subformat}
    choices = {"preallocation": ["off", "falloc", "full"]} if subformat != "streamOptimized" else {}
    if format == "vmdk":
        choices.update(adapter_type=["ide", "lsilogic"], hwversion=[13], toolsversion=[12325])
        if "Flat" not in subformat and subformat != "vmfs":
            grains = [8 * K, 64 * K] if subformat == "streamOptimized" else [8 * K, 8 * K, 64 * K, M]
            choices.update(grain_size=grains, zeroed_grain=[True, False])
    elif format == "vhd":
        choices.update(force_size=[True, False], **({"block_size": [4 * K, 512 * K]} if subformat != "fixed" else {}))
    else:
        choices.update(block_size=[M, M, 2 * M], log_size=[2 * M], block_state_zero=[False], logical_sector_size=[4096])
    return {**options, **{name: dice.choice(values) for name, values in choices.items() if dice.random() < 0.5}}


def draw_source(dice, folder):
    """A chain of two, and what a guest sees through it."""
    format, options = dice.choice(
        [("raw", {}), ("qcow2", {}), ("vmdk", {}), ("vpc", {"force_size": True}), ("vhdx", {})]
    )
    model = bytearray(dice.choice([dice.randrange(1, 300), dice.randrange(1, 12000), 8192]) * 512)
    base = Qemu(folder).create("base", len(model), format, **options)
    top = base.overlay("top", cluster_size=dice.choice([512, 64 * K]))
    for disk in (base, top):
        for _write in range(dice.randrange(4)):
            start = dice.randrange(len(model))
            length = dice.randrange(1, min(len(model) - start, dice.choice([K, 200 * K, 5 * M])) + 1)
            data = dice.choice([dice.randbytes, dice.randbytes, bytes, lambda length: pattern(1, length)])(length)
            model[start : start + length] = data
            disk.put(start, data)
    if dice.random() < 0.2:
        top.img("convert", "-O", "vmdk", "-o", "subformat=streamOptimized", top, "stream")
        return Disk(folder / "stream", "vmdk"), model
    return top, model


@pytest.mark.parametrize(("format", "subformat"), SUBFORMATS)
@settings(max_examples=60 if os.environ.get("LONG") else 5)
@given(seed=st.integers(0, 1 << 32))
def test_any_chain_becomes_any_target(engine, format, subformat, seed):
    dice = random.Random(f"{format} {subformat} {seed}")
    with scratch() as folder, small_extents(2 * M):
        source, model = draw_source(dice, folder)
        dest, options = KINDS[format](folder / f"dest.{format}"), draw_options(dice, format, subformat)
        wanted = {"path": source, "target_format": format, "target_options": options}

        forecast = engine("image_convert", dest=dest, check_mode=True, **wanted)
        result = engine("image_convert", dest=dest, **wanted)

        if options.get("force_size") is False:
            theirs = Qemu(folder).create("rounded", len(model), "vpc")
            model += bytes(theirs.size - len(model))
        model += bytes(-len(model) % options.get("logical_sector_size", 512))
        assert_holds(dest, model)
        assert (forecast.bytes_copied, forecast.file_size) == (result.bytes_copied, dest.length)
        assert sum(path.stat().st_size for path in files_of(dest)) <= engine("image_measure", **wanted).required
        if options.get("preallocation", "off") != "off":
            assert sum(path.stat().st_blocks * 512 for path in files_of(dest)) >= len(model)
        assert not engine("image_convert", dest=dest, **wanted).changed
        assert engine("image_check", path=dest).clean
        if subformat != "streamOptimized":
            engine("image_resize", path=dest, size=len(model) + 3 * M)
            model += bytes(3 * M)
            if "logical_sector_size" not in options:
                start = dice.randrange(len(model) - K)
                model[start : start + K] = b"\7" * K
                dest.write(start, K, 7)
            dest.assert_reads_as(bytes(model)) if format == "vmdk" else assert_same(dest.content(), bytes(model))


@pytest.mark.parametrize(
    ("format", "subformat"),
    [("vmdk", "streamOptimized"), ("vmdk", "twoGbMaxExtentSparse"), ("vhd", "dynamic"), ("vhdx", "dynamic")],
)
def test_in_a_real_sandbox(qemu, run, format, subformat):
    source = qemu.create("source", "3M").put(M - K, pattern(1, 100 * K))
    dest, child = (KINDS[format](qemu.folder / f"{name} é.{format}") for name in ("dest", "child"))

    run("image_convert", path=source, dest=dest, target_format=format, target_options={"subformat": subformat})
    run("image_create", path=child, format=format, backing_file=dest.path.name)

    assert_holds(dest, source.content())
    assert_holds(child, source.content())


@pytest.mark.parametrize(("format", "subformat"), SUBFORMATS)
def test_a_large_disk_is_read_once_and_its_zeros_take_no_space(qemu, engine, format, subformat):
    size, places = 9 * G + 512, [0, 2047 * M - 32 * K, 4 * G - 32 * K, 9 * G + 512 - 64 * K]
    source = qemu.create("source", size).io("write -P 0 1M 9M", *(f"write -P 5 {at} 64K" for at in places))
    dest = KINDS[format](qemu.folder / f"dest.{format}")
    wanted = {"path": source, "target_format": format, "target_options": {"subformat": subformat}}

    with mock.patch.object(build._Build, "_content", autospec=True, side_effect=build._Build._content) as asked:
        result = engine("image_convert", dest=dest, **wanted)

    assert sum(end - start for _, start, end in (call.args for call in asked.call_args_list)) == size
    assert 256 * K <= result.bytes_copied <= 448 * K
    assert sum(path.stat().st_blocks * 512 for path in files_of(dest)) < M
    assert sum(path.stat().st_size for path in files_of(dest)) <= engine("image_measure", **wanted).required
    assert Disk(dest, dest.format).size == size
    assert all(dest.holds(at, 64 * K, 5) and (not at or dest.holds(at - M, M, 0)) for at in places)
    assert not engine("image_convert", dest=dest, **wanted).changed


@pytest.mark.parametrize(("format", "size"), [("vmdk", 2 * T), ("vhd", 2040 * G), ("vhdx", 64 * T)])
def test_the_largest_disk(tmp_path, engine, format, size):
    disk = KINDS[format](tmp_path / "new")

    result = engine("image_create", path=disk, format=format, size=size)

    assert result.file_size <= engine("image_measure", size=size, target_format=format).required
    assert Disk(disk, disk.format).size == size
    assert disk.write(size - 512, 512, 7).holds(size - 512, 512, 7)
    engine.refused("limit_exceeded", "image_create", path=tmp_path / "more", format=format, size=size + 512)


@pytest.mark.parametrize(("format", "subformat"), SUBFORMATS)
def test_an_empty_image_is_foreseen(tmp_path, engine, format, subformat):
    disk = KINDS[format](tmp_path / "new")
    task = {"path": disk, "size": M + 1, "format": format, "options": {"subformat": subformat}}

    forecast = engine("image_create", check_mode=True, **task)
    assert not os.listdir(tmp_path)
    made = engine("image_create", **task)

    assert (made.subformat, made.virtual_size, made.dirty) == (subformat, M + 512, False)
    assert {key for key in made if forecast[key] != made[key]} <= {"disk_usage", "details"}
    assert_holds(disk, bytes(M + 512))
    assert not engine("image_create", **task).changed


@pytest.mark.parametrize(
    ("format", "options"),
    [
        ("vmdk", {}),
        ("vmdk", {"subformat": "twoGbMaxExtentSparse", "zeroed_grain": True}),
        ("vhd", {}),
        ("vhd", {"subformat": "differencing", "block_size": "512K"}),
        ("vhdx", {}),
        ("vhdx", {"subformat": "differencing", "block_size": "1M"}),
    ],
)
def test_an_overlay_shows_its_parent_and_takes_a_commit(qemu, engine, format, options):
    parent, child = (KINDS[format](qemu.folder / name) for name in ("pool/base", "child"))
    model = bytearray(parent.create("4M", **({"force_size": True} if format == "vhd" else {})).size)
    parent.put(M, data := pattern(1, 100 * K))
    model[M : M + 100 * K] = data
    task = {"path": child, "format": format, "backing_file": "pool/base", "options": options}

    forecast = engine("image_create", check_mode=True, **task)
    made = engine("image_create", **task)

    assert (forecast.file_size, forecast.chain) == (child.length, made.chain)
    measured = engine(
        "image_measure", size="4M", target_format=format, target_options={**options, "backing_file": "pool/base"}
    )
    assert sum(path.stat().st_size for path in files_of(child)) <= measured.required
    assert engine("image_check", path=child).clean
    assert not engine("image_create", **task).changed
    child.assert_reads_as(bytes(model)) if format == "vmdk" else assert_holds(child, model)
    top = qemu.create("top", len(model)).write(M, 64 * K, 9)
    top.img("rebase", "-u", "-b", "child", "-F", child.format, top)  # qemu cannot open a differencing VHDX.
    engine("image_commit", path=top)
    model[M : M + 64 * K] = b"\x09" * 64 * K
    assert_same(child.content(), bytes(model))


def test_a_vhd_overlay_has_the_size_that_hyper_v_sees_in_its_parent(tmp_path, engine):
    vhd.build(tmp_path / "base", M, creator=b"vpc ", geometry=(30, 4, 17))

    engine("image_create", path=tmp_path / "child", format="vhd", backing_file="base")

    assert Vhd(tmp_path / "child").peek(48) == libvhdi.size(tmp_path / "child") == M


def test_a_vhdx_keeps_the_sectors_of_its_source_or_parent(tmp_path, engine):
    base, child, copy, other = (Vhdx(tmp_path / name) for name in ("base", "child", "copy", "other"))
    base.build(2 * M, sector=4096).store(0, pattern(1, 8 * K))
    as_512 = {"logical_sector_size": 512}

    engine.refused("invalid_argument", "image_create", path=child, format="vhdx", backing_file="base", options=as_512)
    engine("image_create", path=child, format="vhdx", backing_file="base", size=2 * M - 512)
    engine("image_convert", path=child, dest=copy, target_format="vhdx")
    engine("image_convert", path=child, dest=other, target_format="vhdx", target_options=as_512)

    assert [disk.sector for disk in (child, copy, other)] == [4096, 4096, 512]
    assert child.read(*child.item(DISK_ID)) == base.read(*base.item(DISK_ID)) != copy.read(*copy.item(DISK_ID))
    for disk in (child, copy, other):
        assert_holds(disk, base.content())


@pytest.mark.parametrize(
    ("options", "states"),
    [({}, [ZERO, FULL]), ({"block_state_zero": False}, [NOT_PRESENT, FULL]), ({"subformat": "fixed"}, [FULL, FULL])],
)
def test_the_state_of_vhdx_blocks(qemu, engine, options, states):
    source, dest = qemu.create("source", "16M").write(8 * M, K, 1), Vhdx(qemu.folder / "dest")

    engine("image_convert", path=source, dest=dest, target_format="vhdx", target_options=options)

    assert dest.states() == states


@pytest.mark.parametrize("size", [512, 100 * M, 30 * G, 130 * G])
@pytest.mark.parametrize("force_size", [None, False])
def test_a_fixed_vhd_has_one_size(qemu, engine, size, force_size):
    disk = Vhd(qemu.folder / "new")
    expected = size if force_size is None else qemu.create("theirs", size, "vpc").size

    engine("image_create", path=disk, format="vhd", size=size, options={"subformat": "fixed", "force_size": force_size})

    original, current, cylinders, heads, sectors = struct.unpack_from(">QQHBB", disk.tail, 40)
    assert disk.size == libvhdi.size(disk) == original == current == disk.length - 512 == expected
    assert force_size is None or cylinders * heads * sectors * 512 == min(expected, 65535 * 16 * 255 * 512)


def test_a_stream_can_be_read_in_one_pass(qemu, engine):
    source, dest = qemu.create("source", 100 * M + 512), Vmdk(qemu.folder / "dest.vmdk")
    source.write(0, 128 * K, 1).write(100 * M, 512, 2)
    options = {"subformat": "streamOptimized"}

    engine("image_convert", path=source, dest=dest, target_format="vmdk", target_options=options, compress=True)

    data, at, seen = dest.path.read_bytes(), dest.field("overhead"), []
    while at * 512 < len(data):
        value, length, kind = struct.unpack_from("<QII", data, at * 512)
        if length:
            seen.append((at, value * 512, zlib.decompress(data[at * 512 + 12 :][:length])))
        else:
            seen.append((at + 1, ["end", "table", "directory", "footer"][kind], data[at * 512 + 512 :][: value * 512]))
        at += -(-(12 + length) // 512) if length else 1 + value
    places, kinds, bodies = zip(*seen)
    assert kinds == (0, 64 * K, "table", 100 * M, "table", "directory", "footer", "end")
    assert (bodies[0], bodies[3]) == (b"\1" * 64 * K, (b"\2" * 512).ljust(64 * K, b"\0"))
    assert struct.unpack_from("<3I", bodies[2]) == (*places[:2], 0)
    assert struct.unpack_from("<4I", bodies[5]) == (places[2], 0, 0, places[4])
    assert bodies[6] == data[:56] + struct.pack("<Q", places[5]) + data[64:512]
    assert (dest.field("version"), dest.field("flags"), dest.field("gd")) == (3, 0x30001, (1 << 64) - 1)
    assert json.loads(dest.img("map", "--output=json", dest))[0]["length"] == 128 * K


@pytest.mark.parametrize(
    ("format", "option", "value", "is_there"),
    [
        ("vmdk", "subformat", "vmfs", lambda disk: disk.lines[0][1] == "VMFS"),
        ("vmdk", "adapter_type", "buslogic", lambda disk: disk.value("ddb.adapterType") == "buslogic"),
        ("vmdk", "hwversion", 19, lambda disk: disk.value("ddb.virtualHWVersion") == "19"),
        ("vmdk", "compat6", True, lambda disk: disk.value("ddb.virtualHWVersion") == "6"),
        ("vmdk", "toolsversion", 1, lambda disk: disk.value("ddb.toolsVersion") == "1"),
        ("vmdk", "grain_size", "8K", lambda disk: disk.info()["cluster-size"] == 8 * K),
        ("vmdk", "zeroed_grain", True, lambda disk: disk.zero(0, 64 * K).tables()[0][0] == 1),
        ("vhd", "subformat", "fixed", lambda disk: disk.kind == "fixed"),
        ("vhd", "block_size", "512K", lambda disk: disk.info()["cluster-size"] == 512 * K),
        ("vhd", "force_size", False, lambda disk: disk.size > M),
        ("vhdx", "subformat", "fixed", lambda disk: disk.states() == [FULL]),
        ("vhdx", "block_size", "2M", lambda disk: disk.info()["cluster-size"] == 2 * M),
        ("vhdx", "log_size", "3M", lambda disk: struct.unpack_from("<I", disk.header, 68) == (3 * M,)),
        ("vhdx", "logical_sector_size", "4K", lambda disk: disk.sector == 4096),
    ],
)
def test_an_option_has_its_effect_and_is_compared(tmp_path, engine, format, option, value, is_there):
    plain, special = (KINDS[format](tmp_path / name) for name in ("plain", "special"))
    task = {"format": format, "size": "1M", "options": {option: value}}
    engine("image_create", path=plain, format=format, size="1M")

    engine("image_create", path=special, **task)

    assert not engine("image_create", path=special, **task).changed
    engine.refused("would_lose_data", "image_create", path=plain, **task)
    assert (is_there(special), is_there(plain)) == (True, False)


@pytest.mark.parametrize("subformat", ["monolithicSparse", "twoGbMaxExtentFlat"])
@pytest.mark.parametrize("name", ["my disk.vmdk", "it's #1 = (x).VMDK", "диск 磁盘.vmdk", "c:d", "%s.vmdk", "e\u0301"])
def test_vmdk_names(tmp_path, engine, subformat, name):
    disk, child = Vmdk(tmp_path / name), Vmdk(tmp_path / "child")

    engine("image_create", path=disk, format="vmdk", size="1M", options={"subformat": subformat})
    engine("image_create", path=child, format="vmdk", backing_file=f"./{name}")

    assert_same(child.content(), bytes(M))
    assert disk.write(0, M, 1).holds(0, M, 1)
    assert engine("image_check", path=disk).clean


@pytest.mark.parametrize("check_mode", [True, False])
@pytest.mark.parametrize(
    ("code", "format", "options", "more"),
    [
        *(("unsupported", "vmdk", {}, {"path": name}) for name in ('a"b', "a\\b", "a\nb", "a\udcffb")),
        ("not_found", "vmdk", {"subformat": "vmfs"}, {"path": "n" * 250}),
        ("invalid_argument", "vmdk", {"hwversion": '4"\nRW 1 FLAT "x'}, {}),
        ("invalid_argument", "vmdk", {"subformat": "streamOptimized", "preallocation": "full"}, {}),
        ("invalid_argument", "vmdk", {"subformat": "streamOptimized", "grain_size": "128K"}, {}),
        ("invalid_argument", "vmdk", {"subformat": "vmfs", "grain_size": "64K"}, {}),
        ("invalid_argument", "vmdk", {"subformat": "vmfs"}, {"backing_file": "vmdk"}),
        ("unsupported", "vmdk", {"subformat": "streamOptimized"}, {"backing_file": "vmdk"}),
        ("limit_exceeded", "vmdk", {"subformat": "twoGbMaxExtentFlat"}, {"size": "8T", "path": "n" * 240}),
        ("limit_exceeded", "vmdk", {"preallocation": "falloc"}, {"size": "2T"}),
        ("invalid_argument", "vhd", {"subformat": "fixed", "block_size": "2M"}, {}),
        ("invalid_argument", "vhd", {"subformat": "differencing"}, {}),
        ("invalid_argument", "vhdx", {"subformat": "fixed"}, {"backing_file": "vhdx"}),
        ("invalid_argument", "vhdx", {"block_state_zero": True}, {"backing_file": "vhdx"}),
        ("invalid_argument", "vhdx", {"subformat": "fixed", "block_state_zero": True}, {}),
        *(("unsupported", format, {}, {"backing_file": "raw"}) for format in KINDS),
        *(("unsupported", format, {"preallocation": "falloc"}, {"backing_file": format}) for format in KINDS),
    ],
)
def test_a_refusal_leaves_nothing_behind(tmp_path, engine, check_mode, code, format, options, more):
    if parent := more.get("backing_file"):
        engine("image_create", path=tmp_path / parent, format=parent, size="1M")
    task = {"size": "1M", **more, "path": tmp_path / more.get("path", "new"), "format": format, "options": options}
    before = fingerprint(tmp_path)

    assert not engine.refused(code, "image_create", check_mode=check_mode, **task).changed

    assert fingerprint(tmp_path) == before


def test_a_stream_may_be_larger_than_its_file_can_be(qemu, engine):
    source, dest = qemu.create("source", 3 * T).write(0, K, 1).write(3 * T - K, K, 2), Vmdk(qemu.folder / "dest.vmdk")
    task = {"path": source, "target_format": "vmdk", "target_options": {"subformat": "streamOptimized"}}

    engine("image_convert", dest=dest, **task)

    assert dest.size == 3 * T and dest.holds(0, K, 1) and dest.holds(2 * T, M, 0) and dest.holds(3 * T - K, K, 2)
    assert dest.by_libvmdk((3 * T - K, 3 * T)) == (3 * T, hashlib.sha256(b"\2" * K).hexdigest())
    assert dest.length <= engine("image_measure", **task).required
    assert not engine("image_convert", dest=dest, **task).changed
    engine.refused(
        "limit_exceeded",
        "image_create",
        path=qemu.folder / "new",
        size=17 * T,
        format="vmdk",
        options=task["target_options"],
    )
