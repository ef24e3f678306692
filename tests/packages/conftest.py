from unittest import mock

import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._host.publish import source
from support.packages import sample
from support.qemu import Disk, assert_same, fingerprint


@pytest.fixture
def loose(tmp_path):
    """A folder for what goes into a package."""
    (tmp_path / "loose").mkdir()
    return tmp_path / "loose"


@pytest.fixture
def raw(loose):
    return sample(loose / "disk.raw")


@pytest.fixture
def unpacks(engine, tmp_path):
    """Converts a package to qcow2, with a forecast and a second run. Tells if that took a temporary copy."""

    def unpacks(package, expected, **options):
        dest, content = Disk(tmp_path / "dest"), expected.content()
        dest.path.unlink(missing_ok=True)
        before, task = fingerprint(tmp_path), {"path": package, "dest": dest, **options}
        forecast = engine("image_convert", check_mode=True, **task)
        assert fingerprint(tmp_path) == before
        with mock.patch.object(source, "_extract", wraps=source._extract) as extract:
            result = engine("image_convert", **task)
        assert (result.bytes_copied, result.file_size) == (forecast.bytes_copied, dest.length)
        assert_same(dest.content(), content)
        assert dest.check().clean
        assert not engine("image_convert", **task).changed
        assert fingerprint(tmp_path).keys() == {*before, str(dest)}
        return "copied" if extract.called else "directly"

    return unpacks


@pytest.fixture
def refusal(engine, tmp_path):
    """The result of a conversion that must fail with that code, and leave nothing behind."""

    def refusal(code, package, **options):
        before = fingerprint(tmp_path)
        result = engine.refused(code, "image_convert", path=package, dest=tmp_path / "refused", **options)
        assert fingerprint(tmp_path) == before
        assert not result.changed
        return result

    return refusal
