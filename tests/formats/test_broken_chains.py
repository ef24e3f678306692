"""Loops, files that were cut off, and references to what is no image: each has its own error in every format."""

import os
import socket

import pytest
from support import vhd, vhdx, vmdk
from support.qemu import Disk, K, M, fingerprint, qemu_img

DATA = b"\1" * 64 * K


def qcow2_chain(folder):
    return Disk(folder / "base").create(M).put(0, DATA).overlay("top").put(64 * K, DATA)


def vmdk_chain(folder):
    base = vmdk.build(folder / "base", "monolithicSparse", M).put(0, DATA)
    return vmdk.build(folder / "top", "monolithicSparse", M, parent=base).put(64 * K, DATA)


def vhd_chain(folder):
    return vhd.build(folder / "top", M, [(64 * K, DATA)], parent=vhd.build(folder / "base", M, [(0, DATA)]))


def vhdx_chain(folder):
    return vhdx.Vhdx(folder / "base").build(M).store(0, DATA).child("top").store(0, DATA * 16)


def with_data_file(folder):
    return Disk(folder / "top").create(M, data_file="base").put(M - 64 * K, DATA)


def with_flat_extent(folder):
    disk = vmdk.build(folder / "top", "monolithicFlat", M).edit(b"top-flat.vmdk", b"base")
    (folder / "top-flat.vmdk").rename(folder / "base")
    return disk


def stream(folder):
    source = Disk(folder / "source").create(M).put(0, os.urandom(M))
    qemu_img("convert", "-O", "vmdk", "-o", "subformat=streamOptimized", source, folder / "top")
    return vmdk.Vmdk(folder / "top")


CHAINS = [qcow2_chain, vmdk_chain, vhd_chain, vhdx_chain]
REFERENCES = [*CHAINS, with_data_file, with_flat_extent]


def bind(path):
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(f"/proc/self/fd/{(folder := os.open(path.parent, os.O_PATH))}/{path.name}")  # A short name.
        os.close(folder)


@pytest.mark.parametrize("make", REFERENCES)
def test_a_reference_to_no_image_is_never_opened(engine, tmp_path, make):
    top, base = make(tmp_path), tmp_path / "base"
    before = top.path.read_bytes()
    for kind, put_in_place in {
        "a pipe": os.mkfifo,
        "a socket": bind,
        "a character device": lambda path: path.symlink_to(os.devnull),
    }.items():
        base.unlink()
        put_in_place(base)

        message = engine.refused(
            "invalid_argument", "image_resize", path=top, size="2M", allowed_paths=[".", os.devnull]
        ).msg

        assert f"of {top} is {kind}, not an image" in message
    assert top.path.read_bytes() == before


@pytest.mark.parametrize("make", REFERENCES)
def test_a_reference_that_leads_back_is_a_loop(engine, tmp_path, make):
    top, base = make(tmp_path), tmp_path / "base"
    base.unlink()
    os.link(top, base)
    before = fingerprint(tmp_path)

    assert (
        f"leads back to {top}: the chain has a loop"
        in engine.refused("corrupt", "image_resize", path=top, size="2M").msg
    )

    assert fingerprint(tmp_path) == before


@pytest.mark.parametrize(
    ("make", "name"),
    [
        *((make, name) for make in CHAINS for name in ("top", "base")),
        (with_data_file, "base"),
        (with_flat_extent, "base"),
        (stream, "top"),
    ],
)
def test_a_file_that_was_cut_off_says_so(engine, tmp_path, make, name):
    """qemu reads zeros for the missing end of a last qcow2 cluster, so at least that much goes."""
    top, cut = make(tmp_path), tmp_path / name
    length = cut.stat().st_size
    for kept in (length - 64 * K, length // 2, length // 5, 2 * K, 600, 512, 100, 8):
        os.truncate(cut, kept)
        before = fingerprint(tmp_path)
        task = {"dest": tmp_path / "copy", "target_format": "raw"}

        message = engine.refused("corrupt", "image_convert", path=top, **task).msg

        assert str(cut) in message
        assert "cut off" in message, kept
        assert fingerprint(tmp_path) == before
