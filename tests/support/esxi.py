"""ESXi's deltas, which qemu reads but cannot make. Nothing here uses the product's code."""

import struct

from .qemu import K, M
from .vmdk import Vmdk

ZERO, UNMAPPED = "zero", "unmapped"
GRAINS = {"seSparse": 4 * K, "vmfsSparse": 512}
ENTRIES = 4096

SE_DIRECTORY, SE_TABLES = 4 * K, 32 * K
"""Where `delta` puts them in a seSparse extent."""
VMFS_DIRECTORY = 2 * K


def describe(path, subformat, size, extent, parent=None):
    link = (
        f'parentCID={parent.value("CID")}\nparentFileNameHint="{parent.path.name}"' if parent else "parentCID=ffffffff"
    )
    path.write_text(
        f'# Disk DescriptorFile\nversion=1\nencoding="UTF-8"\nCID={sum(path.name.encode()):08x}\n{link}\n'
        f'createType="{subformat}"\n\n# Extent description\nRW {size // 512} {subformat.upper()} "{extent.name}"\n\n'
        '# The Disk Data Base\n#DDB\n\nddb.longContentID = "e61f2478a1f3c8bc7c3a8f36fffffffe"\n'
    )
    return Vmdk(path)


def delta(path, subformat, size, writes, parent=None, **options):
    """Each write is an offset, and whole grains of data or, in seSparse, `ZERO` or `UNMAPPED` for one grain."""
    extent = path.with_name(f"{path.stem}-{'sesparse' if subformat == 'seSparse' else 'delta'}.vmdk")
    with extent.open("wb") as file:

        def put(offset, data):
            file.seek(offset)
            file.write(data)

        file.truncate((_se_sparse if subformat == "seSparse" else _vmfs_sparse)(put, size, writes, **options))
    return describe(path, subformat, size, extent, parent)


def _grains(writes, grain):
    for offset, data in writes:
        pieces = [data] if data in (ZERO, UNMAPPED) else [data[at : at + grain] for at in range(0, len(data), grain)]
        yield from enumerate(pieces, offset // grain)


def _vmfs_sparse(put, size, writes, grain=512):
    count, tables = -(-size // (ENTRIES * grain)), {}
    end = VMFS_DIRECTORY + -(-count // 128) * 512
    for number, data in _grains(writes, grain):
        table, index = divmod(number, ENTRIES)
        if table not in tables:
            tables[table], end = end, end + 4 * ENTRIES
            put(VMFS_DIRECTORY + 4 * table, struct.pack("<I", tables[table] // 512))
        put(tables[table] + 4 * index, struct.pack("<I", end // 512))
        put(end, data)
        end += grain
    put(0, struct.pack("<4s7I", b"COWD", 1, 3, size // 512, grain // 512, VMFS_DIRECTORY // 512, count, end // 512))
    return end


def _se_sparse(put, size, writes, first_grain=0):
    count, tables, stored = -(-size // (16 * M)), {}, first_grain
    assert count * 8 <= SE_TABLES - SE_DIRECTORY
    bitmap = SE_TABLES + count * 32 * K
    start = bitmap + 8 * K
    for number, data in _grains(writes, 4 * K):
        table, index = divmod(number, ENTRIES)
        place = tables.setdefault(table, len(tables))
        put(SE_DIRECTORY + 8 * table, struct.pack("<II", place, 0x10000000))
        if data in (ZERO, UNMAPPED):
            entry = (2 if data == ZERO else 1) << 60
        else:
            entry = 3 << 60 | (stored & 0xFFF) << 48 | stored >> 12
            put(start + stored * 4 * K, data)
            stored += 1
        put(SE_TABLES + place * 32 * K + 8 * index, struct.pack("<Q", entry))
    edges = [512, K, 2 * K, SE_DIRECTORY, SE_TABLES, bitmap, bitmap + 4 * K, start, start + size]
    areas = [value // 512 for low, high in zip(edges, edges[1:]) for value in (low, high - low)]
    put(0, struct.pack("<5Q40x16Q", 0xCAFEBABE, 0x200000001, size // 512, 8, 64, *areas))
    put(512, struct.pack("<4Q", 0xCAFECAFE, len(tables), 1, 0))
    return start + stored * 4 * K
