"""Raw files that do not end at a whole sector."""

import pytest
from support.chains import fitted
from support.operations import assert_settled, predicted_and_run
from support.qemu import Disk, assert_same, pattern


@pytest.fixture
def odd(tmp_path):
    (tmp_path / "odd.raw").write_bytes(pattern(1, 1000))
    return Disk(tmp_path / "odd.raw", "raw")


@pytest.mark.parametrize("wanted", [{"size": 1024}, {"min_size": 1001}, {"size": "1K", "preallocation": "full"}])
def test_growing_to_a_whole_sector(engine, tmp_path, odd, wanted):
    seen = odd.content()
    result = predicted_and_run(engine, tmp_path, "image_resize", path=odd, **wanted)
    assert (result.changed, result.action, result.new_file_size) == (True, "grow", 1024)
    assert_same(odd.path.read_bytes(), seen)
    assert_same(seen, fitted(pattern(1, 1000), 1024))
    assert_settled(engine, tmp_path, "image_resize", path=odd, **wanted)


@pytest.mark.parametrize("wanted", [{"size": 1000}, {"min_size": 512}, {"min_size": 1000}])
def test_one_that_is_long_enough_stays(engine, tmp_path, odd, wanted):
    assert_settled(engine, tmp_path, "image_resize", path=odd, **wanted)
