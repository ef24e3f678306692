"""Finding the parts of a qcow2 file with 16-bit refcounts, in order to damage them."""

OFFSET = (1 << 56) - 512
COPIED = 1 << 63


def word(value):
    return value.to_bytes(8, "big")


def l1(disk):
    return disk.peek(40)


def l2(disk):
    return disk.peek(l1(disk)) & OFFSET


def data(disk, index=0):
    return disk.peek(l2(disk) + 8 * index) & OFFSET


def refcount_table(disk):
    return disk.peek(48)


def refcount_block(disk):
    return disk.peek(refcount_table(disk))


def set_refcount(disk, offset, value):
    return disk.poke(refcount_block(disk) + 2 * (offset >> disk.peek(20, 4)), value.to_bytes(2, "big"))


def leak(disk):
    """Add a cluster that has a refcount and no user."""
    offset = disk.length
    return set_refcount(disk.poke(offset, b"L" * (1 << disk.peek(20, 4))), offset, 1)
