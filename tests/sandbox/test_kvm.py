"""The guest's stand-in for a kernel."""

import errno
import time

import pytest

pytestmark = pytest.mark.kvm

READ, WRITE, MMAP, MUNMAP, MREMAP, GETPID, CLOCK_GETTIME, GETRANDOM = 0, 1, 9, 11, 25, 39, 228, 318
ANONYMOUS = "3, 0x22, -1, 0"
HEAP, CODE = 0x2000_0000_0000, 0x1000_0000_0000


@pytest.fixture
def guest(start):
    return start("kvm")


def test_the_code_really_runs_in_the_guest(guest):
    """Only the launcher hands out memory at this address."""
    assert HEAP <= guest("value = id(bytes(40 << 20))") < HEAP + (512 << 20)


def test_only_the_monotonic_clock_stands_still(guest):
    monotonic, now = guest("import time; value = time.monotonic(), time.time()")

    assert monotonic == 0
    assert abs(now - time.time()) < 60


def test_every_pointer_and_length_is_checked(guest):
    expected = {
        f"{WRITE}, 0, 8, 8": -errno.EFAULT,
        f"{WRITE}, 0, -8, 8": -errno.EFAULT,
        f"{WRITE}, 0, {HEAP + (512 << 20)}, 8": -errno.EFAULT,
        f"{WRITE}, 3, {HEAP}, 8": -errno.EPERM,
        f"{READ}, 0, {CODE}, 8": -errno.EFAULT,
        f"{READ}, 0, {CODE + 4096}, 8": -errno.EFAULT,
        f"{CLOCK_GETTIME}, 0, {HEAP + (512 << 20) - 8}": -errno.EFAULT,
        f"{GETRANDOM}, {HEAP + (512 << 20) - 8}, -1, 0": 8,
        f"{MMAP}, 0, -1, {ANONYMOUS}": -errno.ENOMEM,
        f"{MMAP}, 0, 4096, 3, 0x02, 0, 0": -errno.EINVAL,
        f"{MMAP}, {CODE}, 4096, 3, 0x32, -1, 0": -errno.EINVAL,
        f"{MUNMAP}, {HEAP + 1}, 4096": -errno.EINVAL,
        f"{MUNMAP}, {HEAP}, -4096": 0,
        f"{MREMAP}, {CODE}, 4096, 8192, 1": -errno.ENOMEM,
        f"{MREMAP}, {HEAP}, 4096, -1, 1": -errno.ENOMEM,
        f"{GETPID}": -errno.EPERM,
    }
    assert {call: guest(f"value = syscall({call})") for call in expected} == expected


def test_unmapped_memory_is_reused_and_zeroed(guest):
    first, second, content = guest(f"""
first = syscall({MMAP}, 0, 300 << 20, {ANONYMOUS})
ffi.cast("char *", first)[12345] = b"x"
syscall({MUNMAP}, first, 300 << 20)
second = syscall({MMAP}, 0, 300 << 20, {ANONYMOUS})
value = first, second, ffi.cast("char *", second)[12345][0]
""")
    assert (second, content) == (first, 0)


def test_mremap_grows_in_place_or_moves_the_content(guest):
    """The gap is one page, which is too small for the interpreter to take in the meantime."""
    first, grown, moved, content = guest(f"""
first = syscall({MMAP}, 0, (50 << 20) + 8192, {ANONYMOUS})
ffi.cast("char *", first)[12345] = b"x"
syscall({MUNMAP}, first + (50 << 20), 4096)
grown = syscall({MREMAP}, first, 50 << 20, (50 << 20) + 4096, 1)
moved = syscall({MREMAP}, first, (50 << 20) + 4096, 60 << 20, 1)
value = first, grown, moved, chr(ffi.cast("char *", moved)[12345][0])
""")
    assert first == grown < moved
    assert content == "x"


@pytest.mark.parametrize("objects", [0, 3_000, 11_000, 17_000, 29_000, 60_000])
def test_starts_whatever_the_heap_holds(start, objects):
    guest = start("kvm", f"kept.extend(str(i) * 9 for i in range({objects}))")

    assert guest("value = sum(map(len, kept))") == sum(9 * len(str(i)) for i in range(objects))


def test_starts_when_an_arena_appears_during_the_copy(start):
    prelude = """
from ansible_collections.hermetic.disk.plugins.module_utils._sandbox.kvm import snapshot
def listing(unreadable, real=snapshot._areas):
    areas = real(unreadable)
    if not kept:
        kept.append(mmap.mmap(-1, 1 << 20, mmap.MAP_PRIVATE))
        kept[0][:4] = b"late"
    return areas
snapshot._areas = listing
"""
    assert start("kvm", prelude)("value = kept[0][:4].decode()") == "late"


def test_leaves_out_huge_and_unreadable_mappings(start, tmp_path):
    prelude = f"""
for name, length in (("archive", 64 << 30), ("cut", 1 << 20)):
    with open({str(tmp_path)!r} + "/" + name, "w+b") as file:
        file.truncate(length)
        kept.append(mmap.mmap(file.fileno(), length, prot=mmap.PROT_READ))
os.truncate({str(tmp_path / "cut")!r}, 0)
"""
    assert start("kvm", prelude)("value = 6 * 7") == 42
