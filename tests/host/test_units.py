import pytest
from ansible_collections.hermetic.disk.plugins.module_utils._protocol.errors import DiskError
from ansible_collections.hermetic.disk.plugins.module_utils._protocol.units import parse_duration, parse_size, show_size


@pytest.mark.parametrize(
    ("text", "size"),
    [
        (1024, 1024),
        (2**60 + 1, 2**60 + 1),
        ("512b", 512),
        ("010", 10),
        ("10G", 10 << 30),
        ("10g", 10 << 30),
        (" 10 GiB ", 10 << 30),
        ("1.5T", 3 << 39),
        ("0.001K", 2),
        ("7E", 7 << 60),
        (4096.0, 4096),
    ],
)
def test_sizes(text, size):
    assert parse_size(text, "size") == size


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("10GB", "10G or 10GiB .* or 10000000000 "),
        ("1,5G", r"1\.5G"),
        (1.5, "Add a unit"),
        ("8E", "too large"),
        *((text, "not a size") for text in (True, None, "", "G", "1X", "-1", "0x10", "1e9", "\uff11", [1], "9" * 5000)),
    ],
    ids=lambda value: str(value)[:12],
)
def test_refusals_say_what_to_write(text, advice):
    with pytest.raises(DiskError, match=f"^size: .*{advice}"):
        parse_size(text, "size")


def test_showing():
    assert [show_size(size) for size in (0, 1023, 1536, 50 << 30)] == [
        "0 bytes",
        "1023 bytes",
        "1.5 KiB (1536 bytes)",
        "50 GiB (53687091200 bytes)",
    ]


@pytest.mark.parametrize(
    ("value", "seconds"),
    [(0.5, 0.5), (90, 90), ("90s", 90), ("250ms", 0.25), ("12h", 43200), ("1.5 m", 90), ("2w", 1209600)],
)
def test_a_duration(value, seconds):
    assert parse_duration(value, "deadline") == seconds


@pytest.mark.parametrize("value", ["", "-1", True, "1M", "1y", "1h30m", "nan"])
def test_what_is_no_duration(value):
    with pytest.raises(DiskError, match="deadline"):
        parse_duration(value, "deadline")
