"""Descriptors as people have them."""

import re
import time

import pytest
from support.qemu import K, M, pattern
from support.vmdk import build

STYLES = {
    "CRLF": lambda text: text.replace(b"\n", b"\r\n"),
    "CR": lambda text: text.replace(b"\n", b"\r"),
    "BOM": lambda text: b"\xef\xbb\xbf" + text,
    "lower case": lambda text: text.lower(),
    "upper case": lambda text: re.sub(rb'(?m)^[^"\n]*', lambda words: words[0].upper(), text),
    "spaces": lambda text: text.replace(b"=", b" \t= ").replace(b"\n", b"  \n\t").replace(b" FLAT ", b"\tFLAT   "),
    "comments": lambda text: b"\n# caf\xe9 RW 1 ZERO\n" + text.replace(b'"\n', b'" # why\n'),
    "no heading": lambda text: text.partition(b"version=1\n")[2],
    "no last newline": lambda text: text.rstrip(),
    "padding": lambda text: text + bytes(10 * K),
}


@pytest.mark.parametrize("style", STYLES.values(), ids=STYLES)
def test_a_rewrite_keeps_every_other_byte(engine, tmp_path, style):
    disk = build(tmp_path / "disk.vmdk", "monolithicFlat", M).put(0, pattern(1, M))
    plain = disk.text
    disk.set_text(style(plain))

    assert engine("image_resize", path=disk, size=5 * M).old_virtual_size == M

    grown = plain.replace(b"RW 2048", b"RW 10240").replace(b'cylinders = "30"', b'cylinders = "150"')
    assert disk.path.read_bytes().rstrip(b"\0") == style(grown).rstrip(b"\0")
    assert disk.length == (len(style(plain)) if style is STYLES["padding"] else len(style(grown)))
    disk.set_text(grown).assert_reads_as(pattern(1, M) + bytes(4 * M))


ENCODINGS = [
    ("UTF-8", "utf-8", "диск"),
    ("windows-1252", "cp1252", "café€"),
    ("windows-1250", "cp1250", "łódź"),
    ("windows-1251", "cp1251", "диск"),
    ("ISO-8859-1", "latin-1", "café"),
    ("GBK", "gbk", "磁盘乗"),
    ("Shift_JIS", "shift_jis", "ソ表"),  # The second byte of each is a backslash.
    ("windows-949-2000", "cp949", "디스크"),
    ("Big5", "big5", "磁碟功"),
]


def test_every_codec_works_in_the_real_sandbox(run, tmp_path):
    disks = [build(tmp_path / "base.vmdk", "monolithicSparse", M)]
    for number, (_, _, word) in enumerate(ENCODINGS):
        disks.append(build(tmp_path / f"{word}{number}.vmdk", "twoGbMaxExtentSparse", M, parent=disks[-1]))
        disks.append(build(tmp_path / f"{number}.vmdk", "monolithicSparse", M, parent=disks[-1]))
    for (declared, codec, _), *pair in zip(ENCODINGS, disks[1::2], disks[2::2]):
        for disk in pair:
            disk.set_text(disk.text.decode().replace("UTF-8", declared).encode(codec))
    assert run("image_measure", path=disks[-1]).virtual_size == M


@pytest.mark.parametrize(("declared", "codec", "word"), ENCODINGS)
def test_names_are_in_the_declared_encoding(run, engine, tmp_path, declared, codec, word):
    run = run if declared == "Shift_JIS" else engine
    base = build(tmp_path / f"{word}.vmdk", "monolithicSparse", M)
    middle = build(tmp_path / f"{word}-1.vmdk", "monolithicSparse", M, parent=base)
    top = build(tmp_path / f"{word}-2.vmdk", "twoGbMaxExtentSparse", M, parent=middle).write(0, K, 1)
    text = top.text.decode().replace("UTF-8", declared)
    top.set_text(text.encode(codec))

    run("image_commit", path=top, base=base)

    relinked = text.replace(middle.path.name, base.path.name).replace(middle.value("CID"), base.value("CID"))
    assert top.text == relinked.encode(codec)
    assert base.holds(0, K, 1)


def test_new_extents_are_named_in_the_declared_encoding(engine, tmp_path):
    disk = build(tmp_path / "ソ.vmdk", "twoGbMaxExtentFlat", M)
    disk.set_text(disk.text.decode().replace("UTF-8", "Shift_JIS").replace("\n", "\r\n").encode("shift_jis"))
    engine("image_resize", path=disk, size="2G")
    assert 'f001.vmdk" 0\r\nRW 4192256 FLAT "ソ-f002.vmdk" 0\r\n\r\n'.encode("shift_jis") in disk.text
    assert (tmp_path / "ソ-f002.vmdk").stat().st_size == 2047 * M


@pytest.mark.parametrize(("old", "new"), [("UTF-8", "windows-1252"), ("é", "e\u0301")], ids=["as bytes", "decomposed"])
def test_names_that_were_never_converted_are_found_too(engine, tmp_path, old, new):
    disk = build(tmp_path / "café.vmdk", "monolithicFlat", M).edit(old.encode(), new.encode())
    engine("image_resize", path=disk, size=2 * M)
    assert (tmp_path / "café-flat.vmdk").stat().st_size == 2 * M


def test_a_parent_that_the_encoding_cannot_name(engine, tmp_path):
    base = build(tmp_path / "磁盘.vmdk", "monolithicSparse", M)
    middle = build(tmp_path / "middle.vmdk", "monolithicSparse", M, parent=base)
    top = build(tmp_path / "top.vmdk", "monolithicSparse", M, parent=middle).edit(b"UTF-8", b"windows-1252")
    refusal = engine.refused("unsupported", "image_merge", path=top)
    assert "windows-1252" in refusal.msg
    assert not refusal.changed


@pytest.mark.parametrize(
    "hint",
    [rb"C:\VMs\web 1\base.vmdk", rb"\\nas\vms\base.vmdk", rb".\base.vmdk", rb"..\old\base.vmdk", b"/vmfs/x/base.vmdk"],
)
def test_a_hint_from_another_machine_leads_beside_the_child(engine, tmp_path, hint):
    base = build(tmp_path / "base.vmdk", "monolithicSparse", M)
    top = build(tmp_path / "top.vmdk", "monolithicSparse", M, parent=base).write(0, K, 1)
    text = top.edit(b"base.vmdk", hint).text
    engine("image_commit", path=top)
    assert base.holds(0, K, 1)
    assert top.text == (text if hint == rb".\base.vmdk" else text.replace(hint, b"base.vmdk"))


@pytest.mark.parametrize(("before", "after"), [(2080, 16383), (20805, 41610)], ids=["as VMware", "as qemu"])
def test_ide_cylinders_stop_where_they_did_before(engine, tmp_path, before, after):
    disk = build(tmp_path / "disk.vmdk", "monolithicFlat", M)
    disk.edit(b'"30"', b'"%d"' % before).edit(b'heads = "4"', b'heads = "16"').edit(b'"17"', b'"63"')
    engine("image_resize", path=disk, size="20G")
    assert disk.value("ddb.geometry.cylinders") == str(after)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b"RW 2048", b"RW 2,048", "line 9"),
        (b"RW 2048", b"RW -2048", "line 9"),
        (b'vmdk" 0', b"vmdk 0", "line 9"),
        (b"RW 2048", b"#", "no extents"),
        (b"RW 2048", b"RW 0", "no sectors"),
        (b"RW 2048", b"RW 4096", "ends before"),
        (b"createType", b"type", "no createType"),
        (b"parentCID=ffffffff", b"parentCID=12345678", "no parentFileNameHint"),
        (b"parentCID=ffffffff", b"parentCID=none", "hex"),
        (b"#DDB", b"CID=1", "several different values"),
    ],
)
def test_a_broken_descriptor_is_refused_with_its_cause(engine, tmp_path, old, new, cause):
    disk = build(tmp_path / "disk.vmdk", "monolithicFlat", M).edit(old, new)
    assert cause in engine.refused("corrupt", "image_resize", path=disk, size=4 * M).msg


@pytest.mark.parametrize("codec", ["utf-16", "utf-16-le", "utf-16-be"])
def test_utf16_is_not_taken_for_a_raw_disk(engine, tmp_path, codec):
    disk = build(tmp_path / "disk.vmdk", "monolithicFlat", M)
    disk.set_text(disk.text.decode().encode(codec))
    assert "UTF-16" in engine.refused("unsupported", "image_resize", path=disk, size=4 * M).msg


def test_a_hint_without_quotes_gets_them_with_its_new_name(engine, tmp_path):
    base = build(tmp_path / "base #1.vmdk", "monolithicSparse", M)
    middle = build(tmp_path / "middle.vmdk", "monolithicSparse", M, parent=base).write(0, K, 1)
    top = build(tmp_path / "top.vmdk", "monolithicSparse", M, parent=middle).edit(b'"middle.vmdk"', b"middle.vmdk")
    engine("image_merge", path=top)
    top.assert_reads_as((b"\1" * K).ljust(M, b"\0"))


def test_a_long_run_of_line_ends_is_read_in_one_pass(engine, tmp_path):
    disk = build(tmp_path / "disk.vmdk", "monolithicFlat", M).edit(b"#DDB", b"\r" * 130_000 + b"#DDB")
    started = time.process_time()
    assert engine("image_info", path=disk).images[0]["virtual_size"] == M
    assert time.process_time() - started < 5
