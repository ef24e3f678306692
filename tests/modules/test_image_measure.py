import json

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.chains import qcow2_options
from support.qemu import G, K, M, option_text, qemu_img


def figures(result):
    return result.required, result.fully_allocated, result.bitmaps


@given(st.integers(0, 100 * G), qcow2_options(), st.sampled_from(["off", "metadata", "falloc", "full"]), st.booleans())
def test_an_empty_disk_equals_qemu(engine, size, options, preallocation, has_backing):
    options = {**options, "preallocation": preallocation, **({"backing_file": "x"} if has_backing else {})}
    theirs = json.loads(qemu_img("measure", "--output=json", "-O", "qcow2", "-o", option_text(options), "--size", size))

    ours = engine("image_measure", size=size, target_options=options)

    assert (ours.required, ours.fully_allocated) == (theirs["required"], theirs["fully-allocated"])


@pytest.mark.parametrize(("target", "options"), [("raw", {}), ("qcow2", {}), ("qcow2", {"backing_file": "x"})])
def test_a_chain_over_a_sparse_raw_file_equals_qemu(qemu, run, target, options):
    base = qemu.create("base.raw", G, "raw").write(4 * K, 8 * K, 1).write(M, M, 0).poke(G, b"odd tail")
    top = base.overlay("top.qcow2").zero(M, 128 * K).write(9 * M, K, 2).add_bitmap("backup")

    for disk in (base, top):
        ours = run("image_measure", path=disk, target_format=target, target_options=options)
        assert figures(ours) == disk.measure(target, **options)
        assert ours.virtual_size == G + 512


def test_preallocated_metadata_is_not_data(qemu, run):
    disk = qemu.create("disk.qcow2", G, preallocation="metadata").write(M, 64 * K, 1)

    ours = run("image_measure", path=disk)

    assert figures(ours) == disk.measure()
    assert 64 * K <= ours.allocated_bytes < M


def test_a_snapshot_by_name_or_id(qemu, run):
    disk = qemu.create("disk.qcow2", 8 * M).write(0, M, 1).snapshot("monday").write(0, 4 * M, 2)

    for snapshot in ("monday", 1):
        assert figures(run("image_measure", path=disk, snapshot=snapshot)) == disk.measure(snapshot="monday")
    assert "'monday'" in run.refused("not_found", "image_measure", path=disk, snapshot="friday").msg


def test_options_as_yaml_delivers_them(engine):
    options = {"compat": 0.10, "preallocation": False, "cluster_size": "4K"}

    assert (
        engine("image_measure", size="1G", target_format="QCOW2", target_options=options).fully_allocated
        == json.loads(
            qemu_img("measure", "--output=json", "-O", "qcow2", "-o", "compat=0.10,cluster_size=4k", "--size", "1G")
        )["fully-allocated"]
    )


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"cluster_size": 1000}, "invalid_argument"),
        ({"cluster_size": 512, "extended_l2": True}, "invalid_argument"),
        ({"compat": "0.10", "refcount_bits": 8}, "invalid_argument"),
        ({"clustersize": 512}, "invalid_argument"),
        ({"encrypt.format": "luks"}, "unsupported"),
        ({"cluster_size": 512}, "limit_exceeded"),
    ],
)
def test_impossible_targets_are_refused(engine, options, code):
    engine.refused(code, "image_measure", size="1T", target_options=options)
