"""Random edits to a layer of a random chain, by the modules and by qemu in turn, beside a model of their effect."""

import dataclasses
import shutil

from hypothesis import strategies as st

from .chains import assert_covers, draw_range, fitted, sizes
from .operations import assert_settled, predicted_and_run
from .qemu import Disk, K, pattern


class Editor:
    """A refusal must have a cause that qemu-img confirms."""

    def __init__(self, engine, draw, layer):
        self._engine, self._draw = engine, draw
        self._layer, self._disk = layer, layer.disk
        self._names = (f"new{number}" for number in range(1000))
        self._is_clean = False

    def step(self):
        steps = [self._take, self._write, self._write, self._amend, self._add_bitmap, self._resize]
        if self._layer.snapshots:
            steps += [self._revert, self._revert, self._revert, self._delete, self._delete, self._delete_by_qemu]
        if self._layer.bitmaps:
            steps += [self._edit_bitmap]
        self._draw(st.sampled_from(steps))()
        assert self._disk.check().clean or not self._is_clean
        assert sorted(each["name"] for each in self._disk.info().get("snapshots", [])) == sorted(self._layer.snapshots)

    def verify(self):
        """qemu cannot revert while a refcount is at its maximum, so it gets a copy with wider ones."""
        if not self._layer.snapshots or self._disk.details()["refcount-bits"] >= 16:
            self._layer.verify()
            return
        copy = Disk(shutil.copy(self._disk, self._disk.path.with_name("wider.qcow2")))
        if self._layer.is_dirty:
            copy.img("check", "-r", "all", copy)
        copy.img("amend", "-o", "refcount_bits=16", copy)
        dataclasses.replace(self._layer, disk=copy).verify()
        copy.path.unlink()

    def _run(self, module, **options):
        """The code of a refusal, or None."""
        folder = self._disk.path.parent
        result = predicted_and_run(self._engine, folder, module, path=self._disk, **options)
        if result.changed:
            self._is_clean, self._layer.is_dirty = True, False
            assert_settled(self._engine, folder, module, path=self._disk, **options)
        self._msg = result.get("msg")
        return result.get("error_code")

    def _take(self):
        name, details = next(self._names), self._disk.details()
        code = self._run("image_snapshot", name=name)
        if "data-file" in details:
            assert code == "unsupported"
        elif code:
            assert code == "limit_exceeded" and details["refcount-bits"] <= 8, self._msg
        else:
            self._layer.snapshots[name] = bytes(self._layer.content)

    def _pick_snapshot(self):
        return self._draw(st.sampled_from(sorted(self._layer.snapshots)))

    def _delete(self):
        name = self._pick_snapshot()
        assert not self._run("image_snapshot", name=name, state="absent"), self._msg
        del self._layer.snapshots[name]

    def _delete_by_qemu(self):
        """It leaves COPIED flags in the tables of other snapshots."""
        if not self._layer.is_dirty:
            name = self._pick_snapshot()
            self._disk.img("snapshot", "-d", name, self._disk)
            del self._layer.snapshots[name]

    def _revert(self):
        layer, name = self._layer, self._pick_snapshot()
        old, new = layer.content, bytearray(layer.snapshots[name])
        kept = min(len(old), len(new))
        dirty = {bitmap: self._disk.dirty_ranges(bitmap) for bitmap in layer.bitmaps}
        if code := self._run("image_snapshot", name=name, state="reverted", discard_data=True):
            assert code == "limit_exceeded" and self._disk.details()["refcount-bits"] <= 8, self._msg
            return
        layer.content = new
        self.verify()
        for bitmap, enabled in layer.bitmaps.items():
            now = self._disk.dirty_ranges(bitmap)
            before = [(start, min(end, kept)) for start, end in dirty[bitmap] if start < kept]
            if enabled:
                assert_covers(now, old, new)
                assert all(any(low <= start and end <= high for low, high in now) for start, end in before)
            else:
                assert [(start, min(end, kept)) for start, end in now if start < kept] == before

    def _write(self):
        if self._layer.is_dirty:
            self._disk.img("check", "-r", "all", self._disk)
            self._layer.is_dirty = False
        offset, length = draw_range(self._draw, len(self._layer.content))
        if self._draw(st.booleans()):
            self._layer.content[offset : offset + length] = data = pattern(offset + 1, length)
            self._disk.put(offset, data)
        else:
            self._layer.content[offset : offset + length] = bytes(length)
            self._disk.zero(offset, length)

    def _resize(self):
        size = self._draw(sizes(2 << 20))
        if code := self._run("image_resize", size=size, shrink=True, discard_data=True):
            assert code == "unsupported" and self._disk.details()["compat"] == "0.10", self._msg
        else:
            self._layer.content = bytearray(fitted(self._layer.content, size))

    def _add_bitmap(self):
        name, enabled = next(self._names), bool(self._draw(st.integers(0, 3)))
        granularity = self._draw(st.sampled_from([512, 4 * K, 64 * K]))
        if code := self._run("image_bitmap", name=name, enabled=enabled, granularity=granularity):
            assert code == "unsupported" and self._disk.details()["compat"] == "0.10", self._msg
        else:
            self._layer.bitmaps[name] = enabled
            assert self._disk.dirty_ranges(name) == []

    def _edit_bitmap(self):
        bitmaps = self._layer.bitmaps
        name = self._draw(st.sampled_from(sorted(bitmaps)))
        dirty = {bitmap: self._disk.dirty_ranges(bitmap) for bitmap in bitmaps}
        if self._draw(st.booleans()):
            assert not self._run("image_bitmap", name=name, state="absent"), self._msg
            del bitmaps[name], dirty[name]
        else:
            bitmaps[name] = not bitmaps[name]
            assert not self._run("image_bitmap", name=name, enabled=bitmaps[name]), self._msg
        usable = [each for each in self._disk.details().get("bitmaps", []) if "in-use" not in each["flags"]]
        assert {each["name"]: "auto" in each["flags"] for each in usable} == bitmaps
        assert {bitmap: self._disk.dirty_ranges(bitmap) for bitmap in bitmaps} == dirty

    def _amend(self):
        options = {"compat": "0.10", "refcount_bits": 16}
        if self._draw(st.booleans()):
            bits = self._draw(st.sampled_from([1, 2, 4, 8, 16, 32, 64]))
            options = {"compat": "1.1", "refcount_bits": bits, "lazy_refcounts": self._draw(st.booleans())}
        code, details = self._run("image_amend", options=options), self._disk.details()
        if code == "unsupported":
            has_other_size = any(len(each) != len(self._layer.content) for each in self._layer.snapshots.values())
            needs_version_3 = details["extended-l2"] or "data-file" in details or "bitmaps" in details
            assert needs_version_3 or has_other_size or details["compression-type"] == "zstd", self._msg
        elif code:
            assert code == "limit_exceeded" and options["refcount_bits"] < details["refcount-bits"], self._msg
        else:
            assert (details["compat"], details["refcount-bits"]) == (options["compat"], options["refcount_bits"])
            assert details.get("lazy-refcounts") == options.get("lazy_refcounts")
