"""What all modules do, seen from outside: each is a process with a real sandbox."""

import os
import re

import pytest
from support.qemu import K, M, assert_same, fingerprint

WRITERS = [("image_resize", {"size": "1G"}), ("image_commit", {}), ("image_merge", {})]


@pytest.mark.parametrize("sandbox", [pytest.param("kvm", marks=pytest.mark.kvm), "seccomp"])
@pytest.mark.parametrize(("module", "options"), WRITERS)
def test_check_real_check_real(qemu, run, module, options, sandbox):
    top = qemu.chain(3)[-1]
    content, before = top.content(), fingerprint(qemu.folder)
    options = {"path": top, "sandbox": sandbox, "diff": True, **options}

    forecast = run(module, check_mode=True, **options)
    assert fingerprint(qemu.folder) == before
    result = run(module, **options)
    assert (result.changed, result.sandbox) == (True, sandbox)
    assert result == forecast
    assert result.diff["before"] != result.diff["after"]

    after = fingerprint(qemu.folder)
    assert not run(module, check_mode=True, **options).changed
    assert not run(module, **options).changed
    assert fingerprint(qemu.folder) == after
    assert top.check().clean
    top.img("resize", "--shrink", top, len(content))
    assert_same(top.content(), content)


def test_check_mode_opens_nothing_for_writing_and_the_module_loads_no_parser(qemu, run, tmp_path_factory):
    log = tmp_path_factory.mktemp("trace") / "log"

    assert run(
        "image_merge", path=qemu.chain(3)[-1], check_mode=True, wrapper=["strace", "-o", log, "-e", "%file"]
    ).changed

    calls = [line for line in log.read_text().splitlines() if "__pycache__" not in line or "O_RDONLY" in line]
    assert any("0.qcow2" in call for call in calls)
    assert not [call for call in calls if re.search("O_RDWR|O_WRONLY|unlink", call) and '"/dev/null"' not in call]
    assert not [call for call in calls if re.search("/(_formats|_operations)|/construct/.*O_RDONLY", call)]


@pytest.mark.parametrize(("module", "options"), WRITERS)
def test_files_keep_their_identity_and_attributes(qemu, run, module, options):
    base, _middle, top = disks = qemu.chain(3)
    for disk in disks:
        disk.path.chmod(0o640)
        os.setxattr(disk, "user.label", b"mine")
    inodes = [os.stat(disk).st_ino for disk in (base, top)]

    run(module, path=top, **options)

    for disk, inode in zip((base, top), inodes):
        assert (os.stat(disk).st_ino, os.stat(disk).st_mode & 0o777) == (inode, 0o640)
        assert os.getxattr(disk, "user.label") == b"mine"


@pytest.mark.parametrize(("module", "options"), WRITERS)
def test_a_file_without_write_bits_is_protected(qemu, run, module, options):
    base, middle, top = qemu.chain(3)
    protected = {"image_resize": top, "image_commit": middle, "image_merge": base}[module]
    protected.path.chmod(0o444)
    before = fingerprint(qemu.folder)
    named = {"base": base} if module == "image_merge" else {}  # The default base would lie above it.

    result = run.refused("not_allowed", module, path=top, **options, **named)

    assert result.msg.startswith(f"{protected} has no write permission")
    assert not result.changed
    assert fingerprint(qemu.folder) == before


@pytest.mark.parametrize("format", ["qed", "vdi", "parallels", "qcow"])
def test_a_foreign_format_is_never_taken_for_raw(qemu, run, format):
    disk = qemu.create("disk", M, format)
    cause = "format qcow," if format == "qcow" else f"{format} image, which can only be read"

    assert cause in run.refused("unsupported", "image_resize", path=disk, size="1G").msg
    assert run("image_info", path=disk, format="RAW").images[0]["format"] == "raw"


def test_mistakes_have_codes(qemu, run):
    disk = qemu.create("disk", M, "raw")

    run.refused("not_found", "image_resize", path=qemu.folder / "none", size=K)
    run.refused("invalid_argument", "image_resize", path=qemu.folder, size=K)
    run.refused("invalid_argument", "image_resize", path=disk)
    run.refused("unsupported", "image_resize", path=disk, size=M, format="iso")
    run.refused("corrupt", "image_resize", path=disk, size=M, format="qcow2")
