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


def snapshot_entries(disk):
    """The offset of each entry in the snapshot table, with its bytes."""
    entries, offset, content = [], disk.peek(64), disk.path.read_bytes()
    for _ in range(disk.peek(60, 4)):
        length = 40 + disk.peek(offset + 36, 4) + disk.peek(offset + 12, 2) + disk.peek(offset + 14, 2)
        entries.append((offset, content[offset : offset + length]))
        offset += -(-length // 8) * 8
    return entries


def set_extra_data(disk, change):
    """Give each snapshot `change(its extra data)`. The table must stay within its cluster."""
    table = b""
    for _offset, entry in snapshot_entries(disk):
        end = 40 + int.from_bytes(entry[36:40], "big")
        extra = change(entry[40:end])
        table += entry[:36] + len(extra).to_bytes(4, "big") + extra + entry[end:]
        table += bytes(-len(table) % 8)
    return disk.poke(disk.peek(64), table)
