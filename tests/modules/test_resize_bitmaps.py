"""A checkpoint's bitmap has a part in each layer, and qemu joins only parts of one size."""

import pytest
from support.qemu import M, qemu_img


@pytest.mark.parametrize("size", ["8M", "2M"])
def test_resizing_an_overlay_warns_of_the_bitmaps_that_qemu_can_no_longer_join(qemu, engine, size):
    base = qemu.create("base", 4 * M).add_bitmap("both").add_bitmap("lower")
    top = base.overlay("top").add_bitmap("both").add_bitmap("upper")
    join = ("bitmap", "--merge", "both", "-b", base, "-F", "qcow2", top, "both")
    qemu_img(*join)

    forecast, result, again = (
        engine("image_resize", path=top, size=size, shrink=True, check_mode=check_mode)
        for check_mode in (True, False, False)
    )

    qemu_img(*join, ok=(1,))
    assert [warning.startswith(f"The bitmaps 'both' of {top} ") for warning in result.warnings] == [True]
    assert (forecast.warnings, again.warnings) == (result.warnings, [])


def test_growing_to_the_size_of_the_other_parts_gives_no_warning(qemu, engine):
    top = qemu.create("base", 4 * M).add_bitmap("both").overlay("top", 2 * M).add_bitmap("both")

    assert engine("image_resize", path=top, size="4M").warnings == []
