"""Encrypted qcow2 without its key. qemu, which has the key, judges the content."""

import os

import pytest
from support import luks
from support.crashes import LONG, survive
from support.luks import Encrypted, encrypt, overlay
from support.qemu import G, K, M, assert_same, fingerprint, pattern


@pytest.fixture
def secret(qemu):
    return encrypt(qemu.create("secret.qcow2", 4 * M)).put(100 * K, pattern(1, 300 * K))


def refused(engine, qemu, module, code="unsupported", **options):
    before = fingerprint(qemu.folder)
    msg = engine.refused(code, module, **options).msg
    assert fingerprint(qemu.folder) == before
    return msg


def assert_grows(engine, disk, size):
    before = disk.content()
    assert engine("image_resize", path=disk, size=size).action == "grow"
    assert_same(disk.content(), before.ljust(size, b"\0"))
    assert disk.check().clean


class TestGrowing:
    @pytest.mark.parametrize("options", [{}, {"cluster_size": 512}, {"compat": "0.10"}, {"extended_l2": True}])
    def test_the_data_stays_and_the_rest_is_zeros(self, qemu, engine, options):
        disk = encrypt(qemu.create("disk", M, **options)).put(900 * K, pattern(1, 124 * K))

        assert_grows(engine, disk, 9 * M + 512)

    def test_in_a_real_sandbox(self, run, secret):
        assert_grows(run, secret, 5 * M)

    def test_with_a_snapshot_and_a_bitmap(self, engine, secret):
        secret.keyed("snapshot", "-c", "old")
        secret.keyed("bitmap", "--add", after=["backup"])
        old = secret.content()
        secret.write(128 * K, 4 * K, 7)

        assert_grows(engine, secret, 8 * M)

        secret.keyed("bitmap", "--remove", after=["backup"])
        secret.keyed("snapshot", "-a", "old")
        assert_same(secret.content(), old)

    def test_an_image_so_large_that_its_l2_tables_are_left_out(self, qemu, engine):
        disk = encrypt(qemu.create("disk", 40 * G)).io(*(f"write -P 5 {n * 512 * M} 512" for n in range(70)))

        engine("image_resize", path=disk, size="8T")

        assert disk.check().clean
        disk.io(f"read -P 5 {69 * 512 * M} 512", f"read -P 0 {40 * G} 1M")

    def test_zero_flags_hide_a_longer_parent(self, engine, secret):
        assert_grows(engine, encrypt(overlay(secret, "top", 128 * K)), M)

    def test_zero_flags_hide_whole_clusters_past_the_end(self, engine, secret):
        secret.poke(24, (128 * K).to_bytes(8, "big"))

        assert_grows(engine, secret, M)

    def test_an_end_inside_a_cluster_that_is_not_allocated(self, qemu, engine):
        assert_grows(engine, encrypt(qemu.create("disk", M + 512)).write(0, K, 1), 2 * M)

    def test_an_end_between_subclusters(self, qemu, engine):
        disk = encrypt(qemu.create("disk", M, extended_l2=True)).write(0, M, 1)

        assert_grows(engine, disk.poke(24, (M - 2 * K).to_bytes(8, "big")), 2 * M)

    def test_a_plain_overlay(self, engine, secret):
        assert_grows(engine, Encrypted(overlay(secret, "top", 128 * K)), M)

    def test_a_power_failure(self, qemu, engine, record_states):
        disk = encrypt(qemu.create("disk", M, cluster_size=512 if LONG else 64 * K)).write(0, 4 * K, 1)
        before = disk.content()

        def intact():
            assert_same(disk.content(), before.ljust(disk.size, b"\0"))
            assert not disk.check().corruptions

        def finished():
            intact()
            assert disk.size == 4 * M

        grow = lambda: engine("image_resize", path=disk, size=4 * M)  # noqa: E731
        record_states(survive(qemu.folder, grow, intact=intact, finished=finished))


class TestWhatNeedsTheKey:
    @pytest.mark.parametrize("preallocation", ["metadata", "falloc", "full"])
    def test_preallocation(self, qemu, engine, secret, preallocation):
        msg = refused(engine, qemu, "image_resize", path=secret, size="8M", preallocation=preallocation)
        assert "preallocating needs the key" in msg

    def test_growing_from_inside_a_cluster_with_data(self, qemu, engine):
        disk = encrypt(qemu.create("disk", M + 512)).write(M, 512, 1)

        assert "in which it ends needs the key" in refused(engine, qemu, "image_resize", path=disk, size="2M")

    def test_hiding_a_longer_parent_in_version_2(self, qemu, engine):
        top = encrypt(overlay(qemu.create("base", M).write(0, M, 1), "top", 64 * K, compat="0.10"))

        assert "longer backing file needs the key" in refused(engine, qemu, "image_resize", path=top, size="2M")

    def test_filling_a_plain_cluster_from_an_encrypted_parent(self, qemu, engine, secret):
        top = overlay(secret, "top", 129 * K)

        msg = refused(engine, qemu, "image_resize", path=top, size="2M")
        assert f"{secret} is encrypted (LUKS), and reading its data needs the key" in msg

    def test_shrinking(self, qemu, engine, secret):
        msg = refused(engine, qemu, "image_resize", path=secret, size="1M", shrink=True, discard_data=True)
        assert "needs the key" in msg

    @pytest.mark.parametrize("encrypted", [0, 1, 2])
    def test_all_that_moves_data(self, qemu, engine, encrypted):
        layers = [qemu.create("0", M)]
        layers += [overlay(layers[0], "1")]
        layers += [top := overlay(layers[1], "2")]
        encrypt(layers[encrypted]).write(0, 4 * K, 1)
        new = qemu.folder / "new"

        for module, options in (("image_commit", {}), ("image_merge", {"keep": 0}), ("disk_merge", {"keep": 1})):
            assert "while the VM is running" in refused(engine, qemu, module, path=top, **options)
        assert "needs the key" in refused(engine, qemu, "image_rebase", path=top, backing_file="")
        assert "needs the key" in refused(engine, qemu, "image_convert", path=top, dest=new)
        assert "needs the key" in refused(engine, qemu, "image_create", path=new, backing_file=top)

    def test_an_import_into_a_repository(self, qemu, engine, secret):
        (repo := qemu.folder / "repo").mkdir()
        engine("repo_image", repo=repo, name="plain", size=M)

        assert "needs the key" in refused(engine, qemu, "repo_image", repo=repo, name="copy", src=secret)

    def test_an_encrypted_sibling_is_not_compared(self, qemu, engine):
        base = qemu.create("base", M)
        encrypt(overlay(base, "sibling")).write(0, 4 * K, 1)
        top = base.overlay("top").write(512 * K, K, 2)

        assert "needs the key" in refused(engine, qemu, "image_commit", "has_dependents", path=top)

    def test_the_old_aes_is_refused_altogether(self, qemu, engine):
        disk = qemu.create("disk", M).poke(32, b"\0\0\0\1")

        for module, more in (("image_measure", {}), ("image_check", {}), ("image_resize", {"size": "2M"})):
            assert "encrypted (AES)" in refused(engine, qemu, module, path=disk, **more)


class TestMeasuring:
    @pytest.mark.parametrize("target", ["qcow2", "raw"])
    def test_a_chain(self, engine, secret, target):
        top = encrypt(overlay(secret, "top")).io("write -z 128k 64k", *(f"write {n * 128}k 1k" for n in range(8, 30)))

        found = engine("image_measure", path=top, target_format=target)

        assert (found.required, found.fully_allocated, found.bitmaps) == top.measure(target)

    def test_holes_count_as_data(self, qemu, engine):
        disk = encrypt(qemu.create("disk", 16 * M, preallocation="metadata"))

        assert engine("image_measure", path=disk).required == disk.measure()[0] > 16 * M


class TestChecking:
    def test_the_luks_header_is_no_leak(self, qemu, engine):
        disk = encrypt(qemu.create("disk", M))

        found = engine("image_check", path=disk, repair="all")

        assert (found.clean, found.changed, found.image_end_offset) == (True, False, disk.check().image_end_offset)

    @pytest.mark.parametrize("refcount", [0, 2])
    def test_its_refcounts_are_repaired(self, engine, secret, refcount):
        before, block = secret.content(), secret.peek(secret.peek(48))
        secret.poke(block + secret.region[0] // (64 * K) * 2, refcount.to_bytes(2, "big") * 3)
        verdict = secret.check()

        found = engine("image_check", path=secret, repair="all")

        assert (found.corruptions_fixed, found.leaks_fixed) == verdict[:2] != (0, 0)
        assert secret.check().clean
        assert_same(secret.content(), before)

    @pytest.mark.parametrize("damage", ["method", "extension", "length", "offset", "signature", "cut off", "overlap"])
    def test_nothing_is_written_if_it_is_in_doubt(self, qemu, engine, damage):
        disk = encrypt(qemu.create("disk", M))
        at, (offset, length) = disk.peek(100, 4), disk.region
        assert length == len(luks.luks_header())
        if damage == "cut off":
            os.truncate(disk, offset + M)
        elif damage == "overlap":
            disk.write(0, K, 1).poke(disk.peek(disk.peek(40)) % (1 << 56), (1 << 63 | offset).to_bytes(8, "big"))
        else:
            place = {"method": 35, "extension": at, "length": at + 21, "offset": at + 15, "signature": offset}[damage]
            disk.poke(place, b"\0" if damage == "method" else b"\1")

        refused(engine, qemu, "image_check", "corrupt", path=disk, repair="all")
        refused(engine, qemu, "image_resize", "corrupt", path=disk, size="2M")
