import pytest
from support.qemu import K, M, assert_same, fingerprint, pattern


def test_the_overlay_is_left_empty_and_small(qemu, run):
    base = qemu.create("base.qcow2", 8 * M).write(0, M, 1)
    top = base.overlay("top.qcow2").write(4 * M, 2 * M, 2).zero(0, 128 * K)
    content = top.content()

    result = run("image_commit", path=top)

    assert (result.base, result.bytes_committed, result.bytes_zeroed) == (str(base), 2 * M, 128 * K)
    assert (result.required_size, result.obsolete) == (base.length, [])
    assert_same(base.content(), content)
    assert (top.own_map(), top.length) == ([], 256 * K)


@pytest.mark.parametrize("compression", ["zlib", "zstd"])
def test_compressed_clusters_on_both_sides(qemu, run, compression):
    base = qemu.create("base", M, compression_type=compression).put(0, pattern(1, M), "-c")
    top = base.overlay("top", cluster_size=4 * K, compression_type=compression).put(60 * K, pattern(2, 80 * K), "-c")
    content = top.content()

    run("image_commit", path=top)

    assert_same(base.content(), content)
    assert base.check().clean


def test_keep_copies_only_what_differs(qemu, engine):
    base, top = qemu.chain(2)
    engine("image_commit", path=top, overlay="keep")
    top.write(128 * K, K, 9)
    overlay = top.path.read_bytes()

    assert engine("image_commit", path=top, overlay="keep").bytes_committed == 64 * K
    assert top.path.read_bytes() == overlay
    assert_same(base.content(), top.content())


def test_delete_is_repeatable_only_with_a_named_base(qemu, run):
    base, middle, top = qemu.chain(3)
    content = top.content()

    assert run("image_commit", path=top, base=base, overlay="delete").obsolete == [str(middle)]

    assert sorted(qemu.folder.iterdir()) == [base.path, middle.path]
    assert_same(base.content(), content)
    assert not run("image_commit", path=top, base=base, overlay="delete").changed
    run.refused("not_found", "image_commit", path=top, overlay="delete")


def test_the_overlays_snapshot_is_guarded_only_if_it_would_change(qemu, engine):
    top = qemu.create("base", M).overlay("top").write(0, 64 * K, 1).snapshot("covered").write(0, K, 2)
    covered = top.at_snapshot("covered")
    engine.refused("would_lose_data", "image_commit", path=top, overlay="delete")

    assert engine("image_commit", path=top).changed
    assert_same(top.at_snapshot("covered"), covered)

    top.write(512 * K, K, 3)
    assert "'covered'" in engine.refused("would_lose_data", "image_commit", path=top).msg
    assert engine("image_commit", path=top, ignore_snapshots=True).changed


def test_freed_clusters_are_reused(qemu, engine):
    base = qemu.create("base", 8 * M).write(0, 2 * M, 1)
    top, length = base.overlay("top"), base.length
    engine("image_commit", path=top.zero(0, M))

    engine("image_commit", path=top.write(4 * M, M, 2))

    assert base.length == length
    assert base.holds(4 * M, M, 2)


def test_a_raw_base_is_not_turned_into_an_image_by_its_guest(qemu, engine):
    header = qemu.create("elsewhere/image", M).path.read_bytes()[: 64 * K]
    top = qemu.create("base", M, "raw").overlay("top").put(0, header)
    extension = top.path.read_bytes().index(bytes.fromhex("e2792aca"))
    top.poke(extension, b"\0\0\0\1")

    assert "look like a qcow2" in engine.refused("not_allowed", "image_commit", path=top).msg

    top.poke(extension, bytes.fromhex("e2792aca"))
    assert engine("image_commit", path=top).changed


def test_a_base_that_is_not_below_is_refused(qemu, engine):
    base, top = qemu.chain(2)
    stranger = qemu.create("stranger", M)
    before = fingerprint(qemu.folder)

    engine.refused("invalid_argument", "image_commit", path=base)
    engine.refused("invalid_argument", "image_commit", path=top, base=top)
    engine.refused("invalid_argument", "image_commit", path=top, base=stranger)
    engine.refused("not_found", "image_commit", path=top, base="none")
    assert fingerprint(qemu.folder) == before
